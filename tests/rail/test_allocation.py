"""The network's optimiser against a list of all plans."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxgdm.rail.allocation import Problem


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), tightness=st.floats(0.45, 1.1), limits=st.integers(1, 3))
def test_small_problems_are_solved_and_bounded(seed, tightness, limits):
    random, line = np.random.default_rng(seed), np.array([0, 0, 1, 1, 1])
    costs = random.uniform(1, 5, (5, 3, 4))
    uses = random.uniform(0.3, 1.7, (5, 3, 4, limits)) / costs[..., None]
    most = tightness * uses.mean((1, 2)).sum(0)
    plans = np.array(list(itertools.product(range(3), range(3), *[range(4)] * 5)))
    at = np.arange(5), plans[:, line], plans[:, 2:]
    within = (uses[at].sum(1) <= most).all(1)

    problem = Problem(costs, uses, most, line)
    found = problem.solve()
    assert (found.choice.uses <= 1).all() == within.any()
    if within.any():
        least = costs[at].sum(1)[within].min()
        assert found.lower_bound <= least * (1 + 1e-9)
        assert found.choice.cost * problem.cost_scale <= 1.005 * least


def test_a_multiplier_is_the_price_of_tightening_its_limit():
    random = np.random.default_rng(0)
    costs = random.uniform(1, 5, (3000, 1, 6))
    uses, line = 1 / costs[..., None] ** 2, np.zeros(3000, int)
    loose, tight = (Problem(costs, uses, np.array([most]), line).solve() for most in (402.0, 398.0))
    assert np.isclose(
        (tight.lower_bound - loose.lower_bound) / 4, (tight.prices + loose.prices) / 2, rtol=0.01
    )
