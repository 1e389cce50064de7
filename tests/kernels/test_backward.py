"""The log-likelihood's own backward pass, against the plain kernel's transpose and differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxgdm.kernels import sizes
from jaxgdm.kernels.forward import Chain, History, forward
from tests.oracle import finite_differences, random_case

pytestmark = pytest.mark.usefixtures("float64", "quick_compile")


def raw_tables(random, fleet, K, D, first):
    """They have zeros and do not sum to 1, which leaves no error in a derivative unseen."""
    shapes = (K, first), (1, K, K), (1, 1, K, D)
    tables = (random.uniform(-0.2, 1, fleet + shape).clip(0) / shape[-1] for shape in shapes)
    return Chain(*map(jnp.asarray, tables))


def values_and_gradient(chain, likelihoods, **options):
    def total(chain):
        values = forward(
            chain, History(likelihoods), likelihoods.shape[1], **options
        ).log_likelihood
        weights = jnp.cos(jnp.arange(len(values)))
        return (weights * jnp.where(jnp.isfinite(values), values, 0)).sum(), values

    return jax.tree.leaves(jax.jit(jax.grad(total, has_aux=True))(chain))


def assert_kernels_agree(chain, likelihoods, **options):
    found = values_and_gradient(chain, likelihoods, kernel="blocked", **options)
    for ours, plain in zip(
        found, values_and_gradient(chain, likelihoods, kernel="plain"), strict=True
    ):
        assert_allclose(ours, plain, rtol=1e-9, atol=1e-11)


@settings(max_examples=4)
@given(
    K=st.integers(1, 4),
    D=st.integers(1, 14),
    first=st.integers(1, 20),
    T=st.integers(1, 25),
    block=st.integers(1, 9),
    own=st.booleans(),
)
@example(K=3, D=6, first=9, T=23, block=4, own=False)
@example(K=2, D=14, first=14, T=10, block=3, own=True)
def test_gradient_at_any_size(K, D, first, T, block, own):
    random = np.random.default_rng(T)
    likelihoods = random.uniform(-0.1, 1, (37, T, K)).clip(0)
    likelihoods[5, T // 2] = 0  # an impossible history
    chain = raw_tables(random, (37,) * own, K, D, first)
    assert_kernels_agree(chain, jnp.asarray(likelihoods), block=block, chunk=16)


def test_stages_change_neither_value_nor_gradient(monkeypatch):
    monkeypatch.setattr(sizes, "_STAGED_AGES", 1)
    assert [stage.stop for stage in sizes.stages(9, 3, 19, 64)] == [2, 4, 9]
    random = np.random.default_rng(0)
    likelihoods = jnp.asarray(random.uniform(0.05, 1, (64, 26, 2)))
    assert_kernels_agree(raw_tables(random, (), 2, 19, 19), likelihoods, block=3)


def test_two_orders_in_both_modes_match_differences_of_the_flattened_chain():
    case, random = random_case(3, K=2, D=5, T=8, rich=False), np.random.default_rng(0)
    likelihoods, direction = random.uniform(0.05, 1, (17, 8, 2)), random.random((2, 5))

    def expected(step):
        changed = dataclasses.replace(case, sojourn=case.sojourn + step * direction)
        return sum(np.log(changed.flattened(each)[-1].sum()) for each in likelihoods)

    def value(step):
        chain = Chain(case.start(), case.transition, case.sojourn[:, :1] + step * direction)
        inputs = jax.tree.map(jnp.asarray, (chain, History(likelihoods)))
        return forward(*inputs, 8, kernel="blocked", block=3, chunk=16).log_likelihood.sum()

    slope = finite_differences(expected, np.zeros(()))
    curvature = (expected(1e-4) - 2 * expected(0) + expected(-1e-4)) / 1e-8
    assert_allclose(jax.jit(jax.jacfwd(value))(0.0), slope, rtol=1e-7)
    for outer in (jax.jacfwd, jax.grad):
        assert_allclose(jax.jit(outer(jax.grad(value)))(0.0), curvature, rtol=1e-5)


def test_a_large_fleets_gradient_keeps_nothing_but_its_input():
    chain = raw_tables(np.random.default_rng(0), (), 4, 40, 40)
    seen = jax.ShapeDtypeStruct((200_000, 40, 4), float)
    gradient = jax.grad(lambda chain, seen: forward(chain, History(seen), 40).log_likelihood.sum())
    held = jax.jit(gradient).lower(chain, seen).compile().memory_analysis().temp_size_in_bytes
    assert held < 1.1 * seen.size * 8
