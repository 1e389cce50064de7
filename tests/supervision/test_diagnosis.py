import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgdm as gdm
import jaxgdm.supervision as sv
from jaxgdm.supervision import diagnosis, tracking
from tests.supervision.networks import enumerated, filtered, random_plant

pytestmark = pytest.mark.usefixtures("quick_compile")
SEEDS = st.integers(0, 10**6)


@pytest.fixture
def sweeping(monkeypatch):
    """The way that a fleet or a large plant takes, on one small enough to enumerate."""
    monkeypatch.setattr(diagnosis, "choose", lambda m, *_: diagnosis.plan_sweep(np.asarray(m), 1))


def agrees_with_enumeration(seed):
    matrix, priors, alarms = random_plant(seed)
    rates = np.random.default_rng(seed).uniform(0.01, 0.3, (2, *matrix.shape))
    sets, posterior, evidence = enumerated(matrix, priors, alarms, *rates)
    assert_allclose(sv.diagnose(matrix, priors, alarms, *rates), posterior @ sets, rtol=1e-10)
    found = sv.log_evidence(matrix, priors, alarms, false_alarm=rates[0], missed=rates[1])
    assert_allclose(found, np.log(evidence), atol=1e-10)


@settings(max_examples=50)
@given(seed=SEEDS)
def test_random_plants_agree_with_enumeration(float64, seed):
    agrees_with_enumeration(seed)


def test_so_does_the_sweep(float64, sweeping):
    agrees_with_enumeration(5)


def test_a_fleet_in_float32_survives_every_alarm_on_young_plants():
    """Inclusion-exclusion is wrong by 0.95 at 100 hours; at 1e-6 the evidence underflows float32."""
    plant = gdm.read_plant("steam-generator")
    matrix = plant.signatures.matrix
    rates = np.array([1 / each.lifetime.scale for each in plant.components.values()])
    assert not diagnosis.choose(matrix, np.ones(10), 9000).looped
    for age in (100, 1e-6):
        priors = np.resize([age, 5000], 9000)[:, None] * rates
        found = sv.diagnose(matrix, priors, np.ones(10), 1e-6, 0.02)
        assert found.dtype == np.float32
        sets, posterior, _ = enumerated(matrix, priors[0], np.ones(10), 1e-6, 0.02)
        assert_allclose(found[-2], posterior @ sets, rtol=1e-4)


def test_a_plant_beyond_enumeration_is_exact():
    """Twenty copies of one plant, side by side, have 2^120 sets of faults."""
    matrix, priors, alarms = random_plant(3)
    found = sv.diagnose(np.kron(np.eye(20), matrix), np.tile(priors, 20), np.tile(alarms, 20))
    sets, posterior, _ = enumerated(matrix, priors, alarms)
    assert_allclose(found, np.tile(posterior @ sets, 20), rtol=1e-4)


@pytest.mark.parametrize("way", ["enumerating", "sweeping"])
def test_gradients_under_jit_and_vmap_with_certainties(float64, request, way):
    if way == "sweeping":
        request.getfixturevalue(way)
    matrix, alarms = np.array([[1, 1, 0], [0, 1, 1]]), np.array([[1.0, 0], [1, 1]])
    priors = np.array([0.2, 0.1, 0.0])
    slope = jax.jit(jax.vmap(jax.grad(lambda p, a: sv.diagnose(matrix, p, a)[0]), (None, 0)))
    with jax.numpy_rank_promotion("raise"):
        found = slope(priors, alarms)

    def first(priors, alarms):
        sets, posterior, _ = enumerated(matrix, priors, alarms)
        return posterior @ sets[:, 0]

    steps = 1e-6 * np.diag([1, 1, 0])  # a prior of 0 is held fixed
    expected = [
        [(first(priors + h, a) - first(priors - h, a)) / 2e-6 for h in steps] for a in alarms
    ]
    assert_allclose(found, expected, atol=1e-8)


def test_impossible_alarms_leave_the_other_plants_alone():
    priors = [[0, 0], [0.5, 0]]
    assert_allclose(sv.diagnose([[1, 1]], priors, [1], 0, 0.5), [[0, 0], [1, 0]])
    evidence = sv.log_evidence([[1, 1]], priors, [1], false_alarm=0, missed=0.5)
    assert_allclose(evidence, [-np.inf, np.log(0.25)], rtol=1e-6)


def test_groups_and_likelihoods_agree_with_enumeration(float64):
    matrix, priors, alarms = random_plant(1)
    sets, posterior, evidence = enumerated(matrix, priors, alarms)
    found = sv.diagnose_group(matrix, priors, alarms, sv.Group([4, 1], "one"))
    assert_allclose(found, posterior @ (sets[:, 4] ^ sets[:, 1]), rtol=1e-10)
    seen = sv.alarm_likelihoods(matrix, priors, alarms[None], component=2)
    faulty = posterior @ sets[:, 2]
    assert_allclose(seen[0] * np.array([1 - priors[2], priors[2]]) / evidence, [1 - faulty, faulty])


GROUPS = sv.Group([0, 2]), sv.Group([0, 2], "all"), sv.Group([0, 2], "one")


@given(seed=SEEDS)
def test_the_filter_and_its_smoother_agree_with_the_flattened_chain(float64, seed):
    matrix, priors, alarms = random_plant(seed, 3, 4, (5,))
    hazards = np.random.default_rng(seed).random((5, 4)) ** 4
    sets, now, before, total = filtered(matrix, priors, alarms, hazards)
    a, b = sets[:, 0], sets[:, 2]
    columns = np.c_[sets, a | b, a & b, a ^ b]
    found = sv.track(matrix, priors, alarms, hazards=hazards, groups=GROUPS)
    assert_allclose(found.probabilities, now @ columns, rtol=1e-9)
    assert_allclose(found.before, before @ columns, rtol=1e-9)
    assert_allclose(found.log_likelihood, total, atol=1e-9)
    assert not found.approximate
    repair = sv.repair_decision(found).utilities[..., 1]
    assert_allclose(repair, (now + before) @ columns / 2, rtol=1e-9)


def test_the_factored_filter_is_exact_where_no_residual_is_shared(float64):
    matrix, (_, priors, alarms) = np.eye(3, 4), random_plant(0, 3, 4, (5,))
    hazards = np.full((5, 4), 0.05)
    exact, rough = (
        sv.track(matrix, priors, alarms, hazards=hazards, groups=GROUPS, method=method)
        for method in ("exact", "factored")
    )
    assert rough.approximate
    for ours, theirs in zip(jax.tree.leaves(rough), jax.tree.leaves(exact), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_belief_propagation_is_exact_on_a_chain_of_residuals(monkeypatch):
    monkeypatch.setattr(tracking, "_LARGEST_SWEEP", 0)
    matrix = np.eye(69, 70) + np.eye(69, 70, 1)
    alarms = np.isin(np.arange(69), (10, 11, 40))
    found = sv.track(matrix, np.full(70, 0.02), alarms[None], hazards=0, method="factored")
    sets, posterior, _ = enumerated(matrix[6:16, 6:17], np.full(11, 0.02), alarms[6:16])
    assert_allclose(found.probabilities[0, 9:14], (posterior @ sets)[3:8], rtol=2e-3)


@pytest.mark.parametrize("method", ["exact", "factored"])
def test_a_hypothesis_comes_back_after_thousands_of_slices_in_float32(method):
    """Each quiet slice speaks against a fault just as each alarm speaks for it."""
    alarms = np.repeat([0.0, 1.0], [2000, 2001])[:, None]
    found = sv.track([[1]], [0.5], alarms, hazards=0, false_alarm=0.1, missed=0.1, method=method)
    assert_allclose(found.probabilities[-1], 0.9, atol=0.01)


def test_alarms_are_a_likelihood_for_a_duration_model():
    """With one component, the core's filter and the model's hazards must tell the same story."""
    law, alarms = gdm.Weibull(6, 2.5), np.array([0, 0, 1, 0, 1, 1.0])[:, None]
    model = gdm.DurationModel(
        states=("ok", "bad"), failed="bad", transition=[[0, 1], [0, 1]], sojourn={"ok": law}
    )
    seen = sv.alarm_likelihoods([[1]], [0.5], alarms, component=0, model=model)
    expected = gdm.filter(model, seen).probabilities[:, 1]
    for lifetime in (law, sv.FirstFailure(model, horizon=8)):
        hazards = sv.fault_hazards([lifetime], 0, np.arange(6))
        found = sv.track([[1]], [0], alarms, hazards=hazards)
        assert_allclose(found.probabilities[:, 0], expected, atol=1e-5)


def test_a_seconds_hazard_in_a_life_of_years_keeps_its_digits():
    found = sv.fault_hazards([gdm.Weibull(2e4, 1.2)], 2e4, np.arange(6) / 3600)
    assert_allclose(found[1:, 0], 1.2 / 2e4 / 3600, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sv.diagnose([[1, 2]], [0.1, 0.1], [1]), r"signatures\[0, 1\] must be 0 or 1"),
        (lambda: sv.diagnose([[1, 1]], [0.1], [1]), r"priors must have shape \[..., 2\]"),
        (lambda: sv.diagnose([[1, 1]], [0.1, 0.1], [0.5]), r"alarms\[0\] must be 1, 0"),
        (lambda: sv.diagnose([[1, 1]], [0.1, 0.1], [1], [0.1] * 3), "false_alarm must be a number"),
        (lambda: sv.track([[1]], [0.1], [[1]]), "give either hazards"),
        (lambda: sv.track([[1] * 30], [0.1] * 30, [[1]], hazards=0), 'use method="factored"'),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(gdm.InputError, match=message):
        call()


def test_classical_isolation_matches_whole_signatures():
    signatures = sv.Signatures.of({"r1": ["a", "b", "c"], "r2": ["b", "c", "d"]})
    assert (signatures.isolable, signatures.twins) == (("a", "d"), (("b", "c"),))
    assert signatures.isolate([1, 0]) == ("a",)
    assert signatures.isolate([1, 1]) == ("b", "c")
    assert signatures.isolate([1, -1]) == ("a", "b", "c")  # a missing alarm rules nothing out
    assert signatures.isolate([0, 0]) == ()
