import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.oracle import random_case

pytestmark = pytest.mark.usefixtures("quick_compile")

GOOD = {
    "states": ("sound", "worn", "failed"),
    "failed": ("failed",),
    "transition": [[0, 0.9, 0.1], [0, 0, 1], [0, 0, 1]],
    "sojourn": {"sound": gdm.Weibull(30, 2), "worn": gdm.Weibull(6, 1.5)},
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"transition": [[0, 1, 0], [0, 0, 0.9], [0, 0, 1]]},
            r"row 2 \(worn\), sums to 0.9, not 1",
        ),
        ({"transition": [[0, 1], [0, 1]]}, r"transition must have shape \[..., 3, 3\]"),
        ({"transition": [[0, 1, 0], [1], [0, 0, 1]]}, "rows of equal length"),
        ({"initial": [1.5, -0.5, 0]}, r"initial\[0\] must be from 0 to 1, not 1.5"),
        ({"failed": ["Faild"]}, "failed: unknown state 'Faild'.*Did you mean 'failed'"),
        ({"states": ["a", "a", "b"]}, "states lists 'a' 2 times"),
        ({"sojourn": {"sound": gdm.Weibull(30, 2)}}, "state 'worn' has no law"),
        ({"sojourn": {"sound": 30}}, "must be a Law, not int"),
        ({"sojourn": [[1, 0], [0, 0], [0, 0]]}, r"sojourn, row 2 \(worn\), sums to 0"),
        ({"sojourn_after": {"new": {}}}, "sojourn_after: unknown state 'new'"),
        ({"max_sojourn": 0}, "max_sojourn must be at least 1"),
        ({"age": 3, "first_sojourn": "stationary"}, "not both"),
        ({"age": -1}, "age must be finite and 0 or more"),
    ],
)
def test_a_wrong_model_is_refused_with_the_place(change, message):
    with pytest.raises(gdm.InputError, match=message):
        gdm.DurationModel(**GOOD | change)


def test_traced_laws_need_a_max_sojourn():
    def build(scale):
        laws = GOOD["sojourn"] | {"sound": gdm.Weibull(scale, 2)}
        return gdm.DurationModel(**GOOD | {"sojourn": laws})

    with pytest.raises(gdm.InputError, match="give max_sojourn"):
        jax.jit(build)(30.0)
    assert jax.jit(lambda: build(30.0))().max_sojourn == 192


def test_without_laws_it_is_a_markov_chain(kernel):
    matrix = np.array([[0.9, 0.1, 0], [0, 0.7, 0.3], [0, 0, 1]])
    markov = gdm.DurationModel(states=GOOD["states"], failed="failed", transition=matrix)
    expected = [np.linalg.matrix_power(matrix, t)[0] for t in range(40)]
    assert_allclose(gdm.forecast(markov, horizon=40, kernel=kernel), expected, atol=1e-6)
    assert_allclose(gdm.mttf(markov), 1 + 10 + 1 / 0.3, rtol=1e-6)


def test_an_asset_that_may_never_fail_has_an_infinite_mttf():
    matrix = [[0.5, 0.1, 0.4], [0, 1, 0], [0, 0, 1]]
    assert gdm.mttf(gdm.DurationModel(**GOOD | {"transition": matrix})) == np.inf


def test_laws_after_a_state_replace_the_usual_ones():
    model = gdm.DurationModel(
        states=["a", "b", "c"],
        initial=[0.5, 0.5, 0],
        transition=[[0, 0, 1], [0, 0, 1], [1, 0, 0]],
        sojourn={state: gdm.Table([1]) for state in "abc"},
        sojourn_after={"b": {"c": gdm.Table([0, 0, 1])}},
    )
    assert_allclose(gdm.forecast(model, horizon=5)[:, 2], [0, 1, 0.5, 1, 0])


def test_an_array_of_laws_may_leave_an_absorbing_state_empty_and_start_aged():
    tables = [[0.5, 0.3, 0.2], [1, 0, 0], [0, 0, 0]]
    model = gdm.DurationModel(**GOOD | {"sojourn": tables, "age": 1})
    assert_allclose(gdm.forecast(model, horizon=9)[1::7], [[0.4, 0.54, 0.06], [0, 0, 1]], atol=1e-6)


def test_a_younger_stationary_fleet_weighs_ages_by_the_decay():
    laws = {"sound": gdm.Table([0, 0, 1]), "worn": gdm.Table([1])}
    model = gdm.DurationModel(**GOOD | {"sojourn": laws, "first_sojourn": gdm.Stationary(0.5)})
    assert_allclose(gdm.time_left(model, horizon=1)[0, 0], np.array([1, 2, 4]) / 7, rtol=1e-6)


@pytest.mark.usefixtures("float64")
def test_a_fixed_context_is_a_mixture_of_whole_lives(kernel):
    case = random_case(1, D=6, T=20, rich=True)
    models = {"calm": case.context(0), "harsh": case.context(1)}
    options = {"actions": case.actions, "kernel": kernel}
    each = [gdm.smooth(model, case.likelihoods, **options) for model in models.values()]
    evidence = np.exp([result.log_likelihood for result in each]) * [0.3, 0.7]
    unknown = gdm.smooth(
        gdm.ContextModel.fixed(models, weights=[0.3, 0.7]), case.likelihoods, **options
    )
    assert_allclose(unknown.log_likelihood, np.log(evidence.sum()), rtol=1e-12)
    mixed = np.average([result.probabilities for result in each], 0, evidence)
    assert_allclose(unknown.probabilities, mixed, atol=1e-12)
    named = gdm.ContextModel.fixed(models, ["harsh", "calm"])
    values = gdm.log_likelihood(named, case.likelihoods, **options)
    assert_allclose(values, [each[1].log_likelihood, each[0].log_likelihood], rtol=1e-12)


def test_readings_by_name_may_be_ragged_and_are_checked():
    rating = gdm.Inspection.exact([9, 8])
    expected = [[[1, 0], [1, 1], [0, 1]], [[0, 1], [1, 1], [1, 1]]]
    assert_allclose(rating.likelihoods([[9, np.nan, 8.0], ["8"]]), expected)
    with pytest.raises(gdm.InputError, match="unknown outcome 7"):
        rating.likelihoods([9, 7])


def test_a_recorded_repair_makes_a_rise_possible(kernel):
    model = gdm.DurationModel(**GOOD)
    likelihoods = gdm.Inspection.exact(model.states).likelihoods(["sound", "worn", "sound"])
    renewed = gdm.Interventions.recorded(model, {"renew": gdm.Action(to="sound")}, [None, "renew"])
    value = gdm.log_likelihood(model, likelihoods, actions=renewed, kernel=kernel)
    assert_allclose(value, np.log(0.9 * -np.expm1(-1 / 900)), rtol=1e-6)
    assert gdm.log_likelihood(model, likelihoods, kernel=kernel) == -np.inf
