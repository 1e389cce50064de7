import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgdm as gdm
from jaxgdm.model.laws import masses_of
from tests.oracle import finite_differences

pytestmark = pytest.mark.usefixtures("quick_compile")

LAWS = {
    "weibull": (
        lambda p: gdm.Weibull(*p),
        lambda p: stats.weibull_min(p[1], scale=p[0]).sf,
        [9, 2.5],
    ),
    "gamma": (lambda p: gdm.Gamma(*p), lambda p: stats.gamma(p[1], scale=p[0]).sf, [3, 2.5]),
    "lognormal": (
        lambda p: gdm.LogNormal(*p),
        lambda p: stats.lognorm(p[1], scale=p[0]).sf,
        [8, 0.5],
    ),
    "geometric": (lambda p: gdm.Geometric(p[0]), lambda p: stats.geom(p[0]).sf, [0.2]),
    "delayed": (
        lambda p: gdm.Delayed(p[0], gdm.Weibull(p[1], 0.7)),
        lambda p: stats.weibull_min(0.7, loc=p[0], scale=p[1]).sf,
        [4.5, 3],
    ),
    "mixture": (
        lambda p: gdm.Mixture(
            [p[0], 1 - p[0]], [gdm.Table([0, p[1], 1 - p[1]]), gdm.Weibull(p[2], 3)]
        ),
        lambda p: (
            lambda t: (
                p[0] * np.where(t < 2, 1, (t < 3) * (1 - p[1]))
                + (1 - p[0]) * np.exp(-((t / p[2]) ** 3))
            )
        ),
        [0.3, 0.6, 12],
    ),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("age", [None, 2])
@pytest.mark.parametrize("name", LAWS)
def test_tables_and_their_gradients_match_scipy(name, age):
    build, survival, point = LAWS[name]

    def expected(point):
        lasting = survival(point)(np.arange(25.0) + (age or 0))
        return -np.diff(np.r_[lasting, 0]) / lasting[0]

    table = jax.jit(lambda p: build(list(p)).table(25, age=age))
    point, weights = np.array(point, float), np.cos(np.arange(25))
    assert_allclose(table(point), expected(point), atol=1e-13)
    slope = finite_differences(lambda p: expected(p) @ weights, point)
    assert_allclose(jax.grad(lambda p: table(p) @ weights)(point), slope, atol=1e-7)


def test_both_tails_keep_their_precision_in_float32():
    table = gdm.Weibull(100, 8).table(180)
    law = stats.weibull_min(8, scale=100)
    assert_allclose(table[1], law.cdf(2) - law.cdf(1), rtol=1e-4)
    assert_allclose(table[169], law.sf(169) - law.sf(170), rtol=1e-3)
    assert table[1] < 1e-13 and 0 < table[169] < 1e-28


@pytest.mark.parametrize(
    "law",
    [
        gdm.Weibull(119, 79),
        gdm.Weibull(0.6, 3),
        gdm.Geometric(1),
        gdm.Gamma(0.1, 2),
        gdm.LogNormal(2, 0.01),
    ],
    ids=repr,
)
def test_extreme_laws_sum_to_one_with_finite_gradients(law):
    def summary(law):
        tables = law.table(500, age=np.array([0, 100, 5000]))
        return (tables @ np.arange(500.0)).sum(), tables

    gradient, tables = jax.jit(jax.grad(summary, has_aux=True))(law)
    assert_allclose(tables.sum(1), 1, rtol=1e-5)
    assert_allclose(tables[2, 0], 1, rtol=1e-3)
    assert all(np.isfinite(leaf) for leaf in jax.tree.leaves(gradient))


def test_a_table_is_padded_or_lumped():
    assert_allclose(gdm.Table([0.5, 0.3, 0.2]).table(2), [0.5, 0.5])
    assert_allclose(gdm.Table([0.5, 0.3, 0.2]).table(4), [0.5, 0.3, 0.2, 0])


def test_rounding_far_in_a_tail_leaves_the_gradient_finite():
    logs = np.array([0, -1, -5e24, -4.999e24, -5e24])
    assert np.isfinite(jax.grad(lambda logs: masses_of(logs)[1])(logs)).all()
