"""Every question against a list of all courses of a small random model."""

import collections

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgdm as gdm
from tests.oracle import random_case

pytestmark = [
    pytest.mark.usefixtures("float64", "quick_compile"),
    pytest.mark.parametrize("rich", [False, True]),
]
seeds = given(seed=st.integers(0, 10**6))
few = settings(max_examples=4)
T, K, D = 4, 3, 3


def shares(values, weights, size):
    return np.bincount(values, weights, size) / weights.sum()


@few
@seeds
def test_likelihood_filter_and_smoother(kernel, rich, seed):
    case = random_case(seed, rich=rich)
    states, _, _, prior = case.paths()
    so_far = prior[:, None] * case.seen(states).cumprod(1)
    arguments = {"actions": case.actions, "kernel": kernel}
    filtered = gdm.filter(case.model, case.likelihoods, **arguments)
    smoothed = gdm.smooth(case.model, case.likelihoods, **arguments)
    value = gdm.log_likelihood(case.model, case.likelihoods, **arguments)
    for each in (value, filtered.log_likelihood, smoothed.log_likelihood):
        assert_allclose(each, np.log(so_far[:, -1].sum()), rtol=1e-12)
    for t in range(T):
        assert_allclose(
            filtered.probabilities[t], shares(states[:, t], so_far[:, t], K), atol=1e-12
        )
        assert_allclose(
            smoothed.probabilities[t], shares(states[:, t], so_far[:, -1], K), atol=1e-12
        )


@few
@seeds
def test_forecasts_and_indicators(kernel, rich, seed):
    case = random_case(seed, rich=rich)
    states, cells, _, prior = case.paths()
    arguments = {"horizon": T, "actions": case.actions, "kernel": kernel}
    marginals = np.array([shares(states[:, t], prior, K) for t in range(T)])
    assert_allclose(gdm.forecast(case.model, **arguments), marginals, atol=1e-12)
    assert_allclose(gdm.availability(case.model, **arguments), 1 - marginals[:, -1], atol=1e-12)
    lasting = np.r_[1, prior @ (states < K - 1).cumprod(1)]
    assert_allclose(gdm.reliability(case.model, **arguments), lasting[1:], atol=1e-12)
    hazard = np.where(lasting[:-1] > 0, 1 - lasting[1:] / np.maximum(lasting[:-1], 1e-300), 0)
    assert_allclose(gdm.hazard(case.model, **arguments), hazard, atol=1e-12)
    matrices = gdm.transition_matrices(case.model, **arguments)
    left = gdm.time_left(case.model, horizon=T, actions=case.actions)
    for t, k in np.argwhere(marginals[:-1] > 0):
        here = states[:, t] == k
        assert_allclose(matrices[t, k], shares(states[here, t + 1], prior[here], K), atol=1e-12)
        assert_allclose(left[t, k], shares(cells[here, t], prior[here], D), atol=1e-12)


@few
@seeds
def test_mean_lives_are_the_infinite_sums(rich, seed):
    case = random_case(seed, rich=rich)
    case.chances = np.broadcast_to([1.0, 0, 0], case.chances.shape)
    lasting = np.r_[1, case.flattened(np.tile([1.0, 1, 0], (1500, 1))).sum((1, 2))]
    assert lasting[-1] < 1e-11
    sums = lasting[::-1].cumsum()[::-1]
    expected = np.where(lasting > 0, sums / np.maximum(lasting, 1e-300), 0)
    assert_allclose(gdm.mttf(case.model), expected[0], rtol=1e-8)
    assert_allclose(gdm.mean_residual_life(case.model, horizon=6), expected[1:7], rtol=1e-8)


@few
@seeds
def test_remaining_life_and_beliefs(kernel, rich, seed):
    case = random_case(seed, rich=rich)
    case.chances = np.array([case.chances[0], *[np.broadcast_to([1.0, 0, 0], (K, 3))] * 3])
    states, cells, _, prior = case.paths()
    weights = prior * case.seen(states)[:, :2].prod(1)
    failed = states[:, 1:] == K - 1
    expected = shares(np.where(failed.any(1), failed.argmax(1), 3), weights, 4)
    arguments = {"actions": case.actions, "kernel": kernel}
    life = gdm.remaining_life(case.model, case.likelihoods, horizon=2, lengths=2, **arguments)
    assert_allclose(np.r_[life.probabilities, life.beyond], expected, atol=1e-12)
    now = gdm.belief(case.model, case.likelihoods, lengths=[2, 4], **arguments)
    joint = shares(states[:, 1] * D + cells[:, 1], weights, K * D)
    assert_allclose(now.joint[0].ravel(), joint, atol=1e-12)
    whole = (prior * case.seen(states).prod(1)).sum()
    assert_allclose(now.log_likelihood, np.log([weights.sum(), whole]), rtol=1e-12)


@few
@seeds
def test_live_updates(rich, seed):
    case = random_case(seed, rich=rich)
    expected, belief, actions = case.flattened(case.likelihoods), None, None
    for t in range(T):
        belief = gdm.update(case.model, belief, case.likelihoods[t], actions=actions)
        assert_allclose(belief.joint * np.exp(belief.log_likelihood), expected[t], atol=1e-13)
        actions = gdm.Interventions(["a", "b"], case.effects, case.chances[t : t + 1])


@few
@seeds
def test_trajectories_of_subsets(kernel, rich, seed):
    case = random_case(seed, rich=rich)
    states, cells, actions, prior = case.paths()
    random, slices = np.random.default_rng(seed), np.arange(T)
    in_states, in_cells, taken = random.random((3, T, 3)) > 0.2
    weights = prior * in_states[slices, states].all(1)
    arguments = {"states": in_states, "actions": case.actions, "kernel": kernel}
    if rich:
        last = (case.chances[-1] * taken[-1]).sum(1)[states[:, -1]]
        weights = weights * taken[slices[:-1], actions].all(1) * last
        arguments["taken"] = taken
    found = gdm.trajectory_log_probability(case.model, **arguments)
    assert_allclose(np.exp(found), weights.sum(), atol=1e-13)
    found = gdm.trajectory_log_probability(case.model, time_left=in_cells, **arguments)
    assert_allclose(np.exp(found), weights @ in_cells[slices, cells].all(1), atol=1e-13)


def posterior_by_path(case):
    """By states and by how each slice was entered: 0 going on, 1 at a sojourn's end, 2 by action."""
    states, cells, actions, prior = case.paths()
    entered = np.where(actions > 0, 2, cells[:, :-1] == 0)
    totals = collections.Counter()
    for *key, weight in zip(states, entered, prior * case.seen(states).prod(1), strict=True):
        totals[tuple(map(tuple, key))] += weight
    return totals


@seeds
def test_most_probable_path(rich, seed):
    case = random_case(seed, rich=rich)
    ((states, entered), weight), *_ = posterior_by_path(case).most_common(1)
    path = gdm.most_probable_path(case.model, case.likelihoods, actions=case.actions)
    assert path.states.tolist() == list(states)
    assert path.begins.tolist() == [True, *(way > 0 for way in entered)]
    assert_allclose(path.log_probability, np.log(weight), rtol=1e-12)


def assert_frequencies(drawn, expected):
    counts, total = collections.Counter(map(tuple, drawn.tolist())), sum(expected.values())
    assert set(counts) <= set(expected)
    for outcome, weight in expected.items():
        mean = len(drawn) * weight / total
        assert abs(counts[outcome] - mean) < 5 * np.sqrt(mean) + 2


def test_sampled_paths_follow_the_posterior(rich):
    case = random_case(5, rich=rich)
    expected = collections.Counter()
    for (states, entered), weight in posterior_by_path(case).items():
        expected[*states, *(way > 0 for way in entered)] += weight
    paths = gdm.sample_posterior(
        jax.random.key(0), case.model, case.likelihoods, runs=50_000, actions=case.actions
    )
    assert_frequencies(np.c_[paths.states, paths.begins[:, 1:]], expected)


def test_sampled_histories_follow_the_model(rich):
    case = random_case(5, T=3, rich=rich)
    states, cells, actions, prior = case.paths()
    inspection = gdm.Inspection(["low", "high"], [[0.9, 0.1], [0.5, 0.5], [0, 1]])
    drawn = gdm.sample(
        jax.random.PRNGKey(0),
        case.model,
        horizon=3,
        runs=100_000,
        actions=case.actions,
        inspection=inspection,
    )
    expected = dict(zip(map(tuple, np.c_[states, cells + 1, actions - 1]), prior, strict=True))
    assert_frequencies(np.c_[drawn.states, drawn.time_left, drawn.actions[:, :-1]], expected)
    readings = {
        (k, o): p * prior[states[:, 2] == k].sum()
        for (k, o), p in np.ndenumerate(inspection.probabilities)
        if p
    }
    assert_frequencies(np.c_[drawn.states[:, 2], drawn.readings[:, 2]], readings)
