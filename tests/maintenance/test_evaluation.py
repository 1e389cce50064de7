import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.maintenance.cases import FUSION, ON_OUTCOME, by_loops, periodic, pump, random_asset
from tests.oracle import finite_differences

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


@pytest.mark.parametrize(("horizon", "D", "rich"), [(3, 4, False), (20, 17, True)])
@given(seed=st.integers(0, 10**6))
def test_any_calendar_with_stochastic_tables_matches_the_flattened_chain(horizon, D, rich, seed):
    case, asset = random_asset(seed, horizon, D, rich)
    rows = np.random.default_rng(seed).choice([0, 0, 0.3, 1], (4, horizon))
    calendars = dict(zip(asset.activities, rows, strict=True))
    policy = gdm.Policy(calendars=calendars, on_outcome=ON_OUTCOME, fusion=FUSION)
    result = gdm.evaluate(asset, policy, horizon=horizon, discount=0.9)
    states, taken, failures, cost = by_loops(case, asset, calendars, horizon, FUSION)
    weights = 0.9 ** np.arange(horizon)
    assert_allclose(result.probabilities, states, atol=1e-12)
    assert_allclose(np.c_[result.counts["patch"], result.counts["renew"]], taken[:, 1:], atol=1e-12)
    assert_allclose(result.counts["failures"], failures, atol=1e-12)
    assert_allclose(result.cost_by_slice, cost, rtol=1e-11)
    assert_allclose(result.total_cost, cost @ weights, rtol=1e-11)
    assert_allclose(
        sum(result.cost_by_item.values()), np.average(cost, weights=weights), rtol=1e-11
    )


def test_the_pump_costs_its_reference_value():
    assert_allclose(gdm.evaluate(*pump(), horizon=240).mean_cost, 26.8272463, rtol=1e-8)


def test_utilities_on_everything_and_varying_with_time():
    profile, by_slice = [1, 0, 2], np.arange(36.0).reshape(12, 3)
    everything = gdm.Utility(
        states=[1, 2, 3],
        failure=7,
        inspections={"eye": 5},
        outcomes={"scan": {"alarm": 11}},
        actions={"renew": 13},
        profile=profile,
    )
    case, asset = random_asset(
        0,
        12,
        costs={"extra": everything},
        utilities={"output": gdm.Utility(states=by_slice, by_slice=True)},
    )
    policy = gdm.Policy(
        periods={"eye": 2}, offsets={"eye": 1}, times={"scan": [3, 4, 40]}, on_outcome=ON_OUTCOME
    )
    calendars = {"eye": [1, 0] * 6, "scan": np.isin(np.arange(12), [2, 3])}
    states, taken, failures, cost = by_loops(case, asset, calendars, 12)
    alarms = calendars["scan"] * (states @ asset.inspections["scan"].probabilities[:, 2])
    extra = (
        states @ [1, 2, 3]
        + 7 * failures
        + 5 * np.array(calendars["eye"])
        + 11 * alarms
        + 13 * taken[:, 2]
    )
    result = gdm.evaluate(asset, policy, horizon=12)
    assert_allclose(result.mean_cost, (cost + extra * np.tile(profile, 4)).mean(), rtol=1e-12)
    assert_allclose(result.measures["output"], (states * by_slice).sum(1).mean(), rtol=1e-12)


def test_a_fractional_period_is_a_draw_and_its_gradient_a_difference():
    case, asset = random_asset(1, 12)

    def cost(periods):
        policy = gdm.Policy(periods=periods | {"scan": None}, on_outcome=ON_OUTCOME)
        return gdm.evaluate(asset, policy, horizon=12).mean_cost

    whole = {
        pair: by_loops(case, asset, periodic({"eye": pair[0], "renew": pair[1]}, 12), 12)[3].mean()
        for pair in itertools.product((2, 3), (5, 6))
    }
    value, slope = jax.value_and_grad(cost)({"eye": 2.25, "renew": 5.75})
    assert_allclose(value, 0.25 * whole[2, 5] + 0.5 * whole[2, 6] + 0.25 * whole[3, 6], rtol=1e-12)
    assert_allclose(slope["renew"], whole[2, 6] - whole[2, 5], rtol=1e-10)
    assert_allclose(slope["eye"], whole[3, 6] - whole[2, 6], rtol=1e-10)


def test_gradients_in_the_model_and_the_policy_match_finite_differences():
    @jax.jit
    def cost(point):
        asset, policy = pump(point[0])
        policy = policy.replace(
            calendars={"vibration": point[2:]},
            on_outcome={"worn": {"overhaul": point[1]}, "alarm": "replace"},
        )
        return gdm.evaluate(asset, policy, horizon=40).mean_cost

    point = np.r_[20, 0.7, np.random.default_rng(0).choice([0, 0.4, 1], 40)]
    assert_allclose(jax.jit(jax.grad(cost))(point), finite_differences(cost, point), atol=1e-6)


def test_assets_and_policies_broadcast_against_each_other():
    scales, periods = np.linspace(20, 50, 30), np.arange(1, 11)[:, None]
    fleet, policy = pump(scales)
    costs = gdm.evaluate(
        fleet, policy.replace(periods={"vibration": periods}), horizon=240
    ).mean_cost
    alone = gdm.evaluate(pump(scales[29])[0], policy.replace(periods={"vibration": 9}), horizon=240)
    assert costs.shape == (10, 30)
    assert_allclose(costs[8, 29], alone.mean_cost, rtol=1e-11)


def test_the_average_belief_prices_the_whole_fleet():
    asset, policy = pump()
    readings = [["ok"] * 30, ["ok", None, "worn", "worn"], [None] * 20 + ["alarm"]]
    likelihoods = asset.inspections["vibration"].likelihoods(readings)
    beliefs = gdm.belief(asset.model, likelihoods, lengths=[30, 4, 21])
    each = gdm.evaluate(asset.starting_from(beliefs), policy, horizon=30)
    assert_allclose(each.probabilities[:, 0], beliefs.probabilities, atol=1e-13)
    average = gdm.evaluate(asset.starting_from(beliefs.average()), policy, horizon=30)
    assert_allclose(average.mean_cost, each.mean_cost.mean(), rtol=1e-12)


def test_a_policy_gives_actions_for_other_questions():
    asset, policy = pump()
    actions = gdm.interventions(asset, policy, horizon=240)
    up = gdm.availability(asset.model, horizon=240, actions=actions)
    assert_allclose(
        1 - up.mean(), gdm.evaluate(asset, policy, horizon=240).measures["unavailability"]
    )


def test_the_long_run_is_the_limit_of_long_horizons():
    _, asset = random_asset(2, 1, costs={"season": gdm.Utility(failure=9, profile=[1, 0, 0, 2])})
    policy = gdm.Policy(periods={"eye": 2, "scan": 3, "renew": None}, on_outcome=ON_OUTCOME)
    steady, long = gdm.long_run(asset, policy), gdm.evaluate(asset, policy, horizon=1200)
    assert_allclose(steady.cost_by_slice, long.cost_by_slice[-12:], rtol=1e-10)


def test_the_long_run_of_a_periodic_chain_with_an_absorbing_state():
    model = gdm.DurationModel(
        states=["up", "down", "scrap"],
        initial=[0.75, 0, 0.25],
        transition=[[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        sojourn={"up": gdm.Table([0, 0, 1]), "down": gdm.Table([1])},
    )
    steady = gdm.long_run(gdm.Asset(model, state_costs=[0, 8, 100]), gdm.Policy())
    assert_allclose(steady.mean_cost, 0.75 * 8 / 4 + 25, rtol=1e-10)


def test_outcomes_that_only_one_inspection_knows_are_ordered_by_their_actions():
    asset, policy = pump()
    renamed = gdm.Inspection(["pass", "odd", "fail"], asset.inspections["operator"].probabilities)
    other = eqx.tree_at(lambda a: a.inspections["operator"], asset, renamed)
    on_outcome = {"worn": "overhaul", "alarm": "replace", "fail": "replace"}
    cost = gdm.evaluate(other, policy.replace(on_outcome=on_outcome), horizon=240).mean_cost
    assert_allclose(cost, 26.8272463, rtol=1e-8)


def test_a_state_that_shows_is_a_free_exact_inspection():
    asset, policy = pump()
    corrective = policy.replace(periods={"operator": None}, on_state={"failed": "replace"})
    assert_allclose(gdm.evaluate(asset, corrective, horizon=240).mean_cost, 26.8272463, rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"periods": {"vibraton": 3}}, "unknown inspection or action 'vibraton'.*'vibration'"),
        ({"periods": {"vibration": 0}}, "periods.vibration must be 1 or more"),
        ({"on_outcome": {"alarms": "replace"}}, "on_outcome: unknown outcome 'alarms'"),
        ({"on_outcome": {"alarm": "renew"}}, "on_outcome: unknown action 'renew'"),
        ({"on_outcome": {"alarm": {"replace": 0.7, "overhaul": 0.7}}}, "at most 1, not 1.4"),
        ({"on_state": {"broken": "replace"}}, "on_state: unknown state 'broken'"),
        ({"fusion": {("ok",): "ok"}}, "an outcome for each of"),
        ({"severity": ["ok", "alarm"]}, "severity lacks the outcome 'worn'"),
        ({"times": {"vibration": [0]}}, "times.vibration must be at least 1"),
    ],
)
def test_a_wrong_policy_is_refused_with_the_place(change, message):
    asset, policy = pump()
    with pytest.raises(gdm.InputError, match=message):
        gdm.evaluate(asset, policy.replace(**change), horizon=10)
