import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.maintenance import cases
from tests.maintenance.cases import FUSION, ON_OUTCOME, ORDER, periodic, random_asset

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")

HORIZON = 7
PERIODS = {"eye": 2, "scan": 3, "renew": 5}


def mixed_policy():
    return gdm.Policy(periods=PERIODS, on_outcome=ON_OUTCOME, fusion=FUSION)


def three_components(need, coupling):
    kinds = [random_asset(3, HORIZON, D=2, rich=True), random_asset(4, HORIZON, D=3)]
    system = gdm.System(
        {"a": kinds[0][1], "b": kinds[1][1]},
        copies={"a": 2},
        need=need,
        coupling=coupling,
        downtime_cost=50,
        setup_cost=3,
    )
    return [kinds[0], kinds[0], kinds[1]], system


def by_joint_matrix(parts, need, coupling):
    """Cost and failures by slice, with a Kronecker product for each combination of actions."""
    for case, _ in parts:
        case.chances = np.ones((HORIZON, 3, 3))
    states = np.array(
        list(itertools.product(*(np.repeat(range(3), c.first.shape[2]) for c, _ in parts)))
    )
    down = (states < 2).sum(1) < need
    belief = functools.reduce(np.kron, [case.start().ravel() for case, _ in parts])
    costs, failures = [], [0]
    for t, due in enumerate(cases.dues(periodic(PERIODS, HORIZON), HORIZON)):
        found = [
            np.array([list(cases.diagnoses(a, k, due, FUSION).values()) for k in range(3)])
            for _, a in parts
        ]
        found = [table[states[:, i]] for i, table in enumerate(found)]
        if coupling == "together":
            found = [np.diff(np.prod(np.cumsum(found, 2), 0), prepend=0)]
        chances = [
            np.array([cases.action_chances(dict(zip(ORDER, row, strict=True)), due) for row in f])
            for f in found
        ]
        cost = 50.0 * down
        for i, (_, asset) in enumerate(parts):
            cost += np.asarray(asset.state_costs)[states[:, i]]
            cost += sum(due[name] * float(each.cost) for name, each in asset.inspections.items())
        matrix = 0
        for chosen in itertools.product(range(3), repeat=len(chances)):
            chance = np.prod([table[:, a] for table, a in zip(chances, chosen, strict=True)], 0)
            each = list(zip(parts, itertools.cycle(chosen)))
            prices = [
                float(list(asset.actions.values())[a - 1].cost) for (_, asset), a in each if a
            ]
            cost += chance * (sum(prices) + 3 * any(chosen))
            steps = [case.step(t)[:, :, a].reshape(case.first[0].size, -1) for (case, _), a in each]
            matrix = matrix + chance[:, None] * functools.reduce(np.kron, steps)
        costs.append(belief @ cost)
        failures.append((belief * ~down) @ matrix @ down)
        belief = belief @ matrix
    return costs, failures[:-1]


@pytest.mark.parametrize(
    ("need", "coupling"), [(1, "each"), (2, "each"), (3, "each"), (2, "together")]
)
def test_systems_match_the_flattened_joint_chain(need, coupling):
    parts, system = three_components(need, coupling)
    result = gdm.evaluate(system, mixed_policy(), horizon=HORIZON)
    costs, failures = by_joint_matrix(parts, need, coupling)
    assert_allclose(result.cost_by_slice, costs, rtol=1e-11)
    assert_allclose(result.counts["failures"], failures, atol=1e-12)


def unlike_components():
    """One component lacks the actions, so it ages while the other is repaired."""
    (_, first), (_, second) = random_asset(3, HORIZON), random_asset(4, HORIZON)
    bare = gdm.Asset(second.model, inspections=second.inspections, state_costs=[0, 1, 30])
    return gdm.System({"a": first, "b": bare}, need="any", coupling="together", setup_cost=2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: random_asset(5, HORIZON, rich=True)[1],
        lambda: cases.pump([4.0, 6.0])[0],
        lambda: three_components(2, "each")[1],
        lambda: three_components(2, "together")[1],
        unlike_components,
    ],
    ids=["asset", "fleet", "each", "together", "unlike"],
)
def test_simulation_agrees_with_the_exact_cost_within_its_standard_error(build):
    subject = build()
    policy = mixed_policy().replace(
        calendars={"eye": np.full(HORIZON, 0.5)}, on_state={"s2": {"renew": 0.5}}
    )
    if "vibration" in subject.activities:
        policy = cases.pump()[1]
    exact = gdm.evaluate(subject, policy, horizon=HORIZON, discount=0.95)
    drawn = gdm.simulate(
        jax.random.key(0), subject, policy, horizon=HORIZON, runs=80_001, discount=0.95
    )
    for measure in ("mean_cost", "failures", "unavailability"):
        error = drawn.standard_error(measure)
        assert np.all(abs(drawn.mean.measures[measure] - exact.measures[measure]) < 4 * error)
        assert_allclose(drawn.measures[measure].mean(0), drawn.mean.measures[measure], rtol=1e-10)
    assert np.all(drawn.standard_error() < 0.02 * exact.mean_cost)
    for name, counts in exact.counts.items():
        assert_allclose(drawn.mean.counts[name], counts, atol=0.015)
    assert np.all(drawn.chance_over(drawn.quantiles("total_cost", 0.9)) <= 0.1)


def test_a_joint_chain_too_big_is_refused_and_can_be_sampled():
    asset, policy = cases.pump(10.0)
    system = gdm.System({"pump": asset}, copies={"pump": 40}, need=30, coupling="together")
    with pytest.raises(gdm.InputError, match=r"about 10\^83\.2 states.*use simulate"):
        gdm.evaluate(system, policy, horizon=30)
    drawn = gdm.simulate(jax.random.key(0), system, policy, horizon=30, runs=50)
    assert_allclose(drawn.mean.counts["vibration"].sum(), 40 * 5)
