"""The law of the remaining life, with and without modes, against lists of all courses."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgdm as gdm
from jaxgdm.inference import remaining
from tests.oracle import finite_differences, random_case

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")
seeds = given(seed=st.integers(0, 10**6))
K, D, SEEN, AHEAD, ASSETS = 3, 3, 3, 4, 8


def fleet(seed):
    """Noisy readings with gaps. The last asset's are impossible."""
    random = np.random.default_rng(seed)
    seen = np.where(random.random((ASSETS, SEEN, 1)) < 0.3, 1, random.random((ASSETS, SEEN, K)))
    seen[-1, 1] = 0
    return seen


def assert_law(life, states, modes, prior, seen):
    failed = states[:, SEEN - 1 :] == K - 1
    lives = np.where(failed.any(1), failed.argmax(1), AHEAD + 1)
    for asset in range(ASSETS - 1):
        weights = prior * seen[asset, np.arange(SEEN), states[:, :SEEN]].prod(1)
        weights /= weights.sum()
        found = np.r_[life.probabilities[asset], life.beyond[asset]]
        assert_allclose(found, np.bincount(lives, weights, AHEAD + 2), atol=1e-12)
        assert_allclose(life.modes[asset], np.bincount(modes, weights, 2), atol=1e-12)
    assert life.possible.tolist() == [True] * (ASSETS - 1) + [False]
    assert np.isnan(life.mean[-1]) and not life.probabilities[-1].any()


def two_modes(seed):
    """Any state can follow any other, so assets return to earlier states and recover."""
    cases = [random_case(seed + k, T=SEEN + AHEAD) for k in range(2)]
    return cases, {"a": cases[0].model, "b": cases[1].model}


@seeds
def test_modes_for_life(seed):
    cases, models = two_modes(seed)
    courses = [case.paths() for case in cases]
    states = np.concatenate([each[0] for each in courses])
    modes = np.repeat([0, 1], [len(each[0]) for each in courses])
    prior = np.r_[0.3 * courses[0][3], 0.7 * courses[1][3]]
    model, seen = gdm.ModeModel(models, [0.3, 0.7]), fleet(seed)
    ways = {}, {"lengths": SEEN}, {"kernel": "plain"}
    lives = [gdm.remaining_life(model, seen, horizon=AHEAD, **options) for options in ways]
    for life in lives:
        assert_law(jax.device_get(life), states, modes, prior, seen)

    alive = np.repeat([1, 1, 0], D)
    lasting = total = 0
    for weight, case in zip([0.3, 0.7], cases, strict=True):
        total += weight * case.flattened(seen[0])[-1].sum()
        working = case.flattened(seen[0])[-1].ravel() * alive
        step = case.step(0)[:, :, 0].reshape(K * D, K * D) * alive
        lasting += weight * working @ np.linalg.solve(np.eye(K * D) - step, np.ones(K * D))
    assert_allclose([life.mean[0] for life in lives], lasting / total, rtol=1e-9)


@seeds
def test_modes_that_switch(seed):
    random, weights = np.random.default_rng(seed), np.array([0.4, 0.6])
    laws = random.dirichlet(np.ones(D), (2, K))
    moves = np.array([[0, 0.8, 0.2], [0.3, 0, 0.7], [0, 0, 1]])
    best = (weights[:, None, None] * laws).argmax(0)

    def courses(states, modes, state, law, chance):
        for cell in range(D):
            mode = modes[-1] if state == K - 1 else best[state, cell]
            length = SEEN + AHEAD if state == K - 1 else cell + 1
            longer = states + [state] * length, modes + [mode] * length
            if len(longer[0]) >= SEEN + AHEAD:
                yield longer[0][: SEEN + AHEAD], longer[1][SEEN - 1], chance * law[cell]
                continue
            for after in np.flatnonzero(moves[state]):
                onward = chance * law[cell] * moves[state, after]
                yield from courses(*longer, after, laws[mode, after], onward)

    listed = map(np.array, zip(*courses([], [], 0, weights @ laws[:, 0], 1), strict=True))
    shared = {"states": tuple("abc"), "failed": "c", "transition": moves}
    models = {name: gdm.DurationModel(**shared, sojourn=laws[k]) for k, name in enumerate("xy")}
    model, seen = gdm.ModeModel(models, weights, switching=True), fleet(seed)
    assert_law(gdm.remaining_life(model, seen, horizon=AHEAD), *listed, seen)


def test_the_gradient_of_the_mean_life():
    case, seen = random_case(3), fleet(3)[:-1]

    @jax.jit
    def total(logits):
        shared = {"states": case.names, "failed": case.names[-1:], "transition": case.transition[0]}
        model = gdm.DurationModel(**shared, sojourn=jax.nn.softmax(logits))
        life = gdm.remaining_life(model, seen, horizon=AHEAD)
        return life.mean.sum() + life.probabilities[:, 2].sum()

    point = np.random.default_rng(0).normal(size=(K, D))
    assert_allclose(jax.grad(total)(point), finite_differences(total, point), atol=1e-6)


def test_batches_on_several_threads_change_nothing(monkeypatch):
    model = gdm.ModeModel(two_modes(0)[1], [0.3, 0.7])
    parts = [fleet(seed) for seed in range(5)]
    alone = [gdm.remaining_life(model, each, horizon=AHEAD) for each in parts]
    monkeypatch.setattr(remaining, "_BATCH", ASSETS)
    seen = np.concatenate(parts)[:36].reshape(4, 9, SEEN, K)
    together = gdm.remaining_life(model, seen, horizon=AHEAD)
    assert together.mean.shape == (4, 9)
    for found, *expected in zip(*map(jax.tree.leaves, [together, *alone]), strict=True):
        assert_allclose(
            found.reshape(36, -1), np.concatenate(expected).reshape(40, -1)[:36], atol=1e-13
        )


def test_an_asset_that_may_never_fail_has_no_finite_mean():
    moves = [[0, 0.5, 0, 0.5], [0, 1, 0, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    model = gdm.DurationModel(
        states=tuple("abcd"), failed="d", transition=moves, initial=[0.25] * 4
    )
    seen = np.array([np.eye(4)[[k]] for k in np.arange(4).repeat(2)])
    life = gdm.remaining_life(model, seen, horizon=3)
    assert life.mean[::2].tolist() == [np.inf, np.inf, 2, 0]
    assert_allclose(life.beyond[::2], [0.5, 1, 0.125, 0])
    assert life.quantile(0.6)[::2].tolist() == [np.inf, np.inf, 2, 0]
