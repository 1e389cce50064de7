"""Both kernels against the flattened chain, in value and gradient, at awkward sizes."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgdm as gdm
from jaxgdm.kernels.forward import Chain, History, forward
from tests.oracle import finite_differences, random_case

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def arrays(case):
    sojourn = case.sojourn if case.rich else case.sojourn[:, :1]
    chain = Chain(case.start(), case.transition, sojourn, case.weights if case.rich else None)
    history = History(case.likelihoods)
    if case.rich:
        acting = case.chances[..., 1:].swapaxes(1, 2)
        history = History(case.likelihoods, case.chances[..., 0], acting, case.effects)
    return jax.tree.map(jnp.asarray, (chain, history))


@given(
    seed=st.integers(0, 10**6),
    K=st.integers(1, 4),
    D=st.integers(1, 14),
    T=st.integers(1, 25),
    block=st.integers(1, 9),
    assets=st.integers(1, 40),
    rich=st.booleans(),
)
def test_blocked_kernel_at_any_size(seed, K, D, T, block, assets, rich):
    case = random_case(seed, K, D, T, rich)
    likelihoods = np.random.default_rng(seed).uniform(0.05, 1, (assets, T, K))
    chain, history = arrays(case)
    run = jax.jit(
        lambda seen: forward(
            chain,
            history._replace(likelihood=seen),
            T,
            emit=lambda step: step.mass,
            belief=True,
            kernel="blocked",
            block=block,
            chunk=16,
        )
    )(likelihoods)
    for asset in {0, assets // 2, assets - 1}:
        expected = case.flattened(likelihoods[asset])
        totals = expected.sum((1, 2))
        assert_allclose(run.log_likelihood[asset], np.log(totals[-1]), rtol=1e-11)
        assert_allclose(run.emitted[asset], expected.sum(2) / totals[:, None], atol=1e-12)
        assert_allclose(run.belief[asset], expected[-1] / totals[-1], atol=1e-12)


@pytest.mark.parametrize("rich", [False, True])
def test_gradients_in_every_input_match_finite_differences(kernel, rich):
    case = random_case(3, K=2, D=5, T=8, rich=rich)
    chain, history = arrays(case)
    by_chain, by_history = jax.jit(
        jax.grad(lambda *inputs: forward(*inputs, 8, kernel=kernel, block=3).log_likelihood, (0, 1))
    )(chain, history)

    def expected(field):
        def value(point):
            changed = dataclasses.replace(case, **{field: point})
            return np.log(changed.flattened(changed.likelihoods)[-1].sum())

        return finite_differences(value, getattr(case, field))

    by_sojourn = expected("sojourn")
    assert_allclose(by_chain.sojourn, by_sojourn if rich else by_sojourn.sum(1)[:, None], atol=1e-7)
    assert_allclose(by_chain.transition, expected("transition"), atol=1e-7)
    assert_allclose(by_history.likelihood, expected("likelihoods"), atol=1e-7)
    by_first = np.einsum("z,zk,kd->zkd", case.weights[0], case.initial, by_chain.start)
    assert_allclose(by_first, expected("first"), atol=1e-7)
    if rich:
        assert_allclose(by_history.effects, expected("effects"), atol=1e-7)
        assert_allclose(by_history.idle, expected("chances")[..., 0], atol=1e-7)
        assert_allclose(by_history.acting, expected("chances")[..., 1:].swapaxes(1, 2), atol=1e-7)


def wearing(scale):
    return gdm.DurationModel(
        states=("sound", "worn", "failed"),
        transition=[[0, 0.9, 0.1], [0, 0, 1], [0, 0, 1]],
        sojourn={"sound": gdm.Weibull(scale, 2), "worn": gdm.Weibull(6, 1.5)},
        max_sojourn=61,
    )


def test_a_model_per_asset_agrees_between_kernels_in_value_and_gradient():
    random = np.random.default_rng(0)
    scales, likelihoods = random.uniform(8, 20, 300), random.uniform(0.05, 1, (300, 37, 3))

    def both(kernel):
        def total(scales):
            values = gdm.log_likelihood(wearing(scales), likelihoods, kernel=kernel)
            return values.sum(), values

        return jax.jit(jax.grad(total, has_aux=True))(scales)

    assert_allclose(both("blocked"), both("plain"), rtol=1e-9)
    alone = gdm.log_likelihood(wearing(scales[299]), likelihoods[299])
    assert_allclose(both("blocked")[1][299], alone, rtol=1e-11)


def test_second_derivatives_and_forward_mode(kernel):
    likelihoods = np.random.default_rng(0).uniform(0.05, 1, (270, 20, 3))  # more than a chunk

    @jax.jit
    def value(scale):
        return gdm.log_likelihood(wearing(scale), likelihoods ** (scale / 12), kernel=kernel).mean()

    around = [value(12 + 0.02 * steps) for steps in range(-2, 3)]
    curvature = np.dot([-1, 16, -30, 16, -1], around) / (12 * 0.02**2)
    assert_allclose(jax.jit(jax.hessian(value))(12.0), curvature, rtol=1e-5)
    assert_allclose(jax.jacfwd(value)(12.0), (value(12.001) - value(11.999)) / 2e-3, rtol=1e-6)
