"""The blocked kernel against the plain vmapped scan, and the gradient's memory for a large fleet."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxgdm as gdm
from experiments.common import Result, in_own_process, machine, main, seconds, timed

STATES, CELLS, SLICES = 4, 120, 120


def problem(assets: int) -> tuple[gdm.DurationModel, Array]:
    """A random model, and noisy readings in every slice, so that no two histories are alike."""
    random = np.random.default_rng(0)
    model = gdm.DurationModel(
        states=[f"s{k}" for k in range(STATES)],
        initial=random.dirichlet(np.ones(STATES)),
        transition=random.dirichlet(np.ones(STATES), STATES),
        sojourn=random.dirichlet(np.ones(CELLS), STATES),
    )
    return model, jnp.asarray(0.05 + random.random((assets, SLICES, STATES), np.float32))


def by_hand(model: gdm.DurationModel, likelihoods: Array) -> Array:
    """The shortest vmapped scan, without any guard, so that the baseline is not a slow one."""
    laws = model.sojourn_table()

    def step(belief: Array, seen: Array) -> tuple[Array, Array]:
        belief = belief * seen[:, None]
        total = belief.sum()
        belief = belief / total
        entering = (belief[:, 0] @ model.transition)[:, None] * laws
        return jnp.pad(belief[:, 1:], ((0, 0), (0, 1))) + entering, jnp.log(total)

    start = model.initial[:, None] * laws
    return jax.vmap(lambda seen: lax.scan(step, start, seen)[1].sum())(likelihoods)


def gradient_of(function: Callable[[gdm.DurationModel, Array], Array]) -> Callable[..., Array]:
    """With respect to the whole model."""
    return jax.jit(jax.grad(lambda model, seen: function(model, seen).sum()))


def large_gradient() -> Result:
    """For 100,000 assets."""
    model, likelihoods = problem(100_000)
    return {"seconds": timed(lambda: gradient_of(gdm.log_likelihood)(model, likelihoods))[1]}


def run() -> Result:
    """Check that all agree, then time them."""
    model, likelihoods = problem(10_240)
    ways = {
        "public call": gdm.log_likelihood,
        'kernel="plain"': lambda model, seen: gdm.log_likelihood(model, seen, kernel="plain"),
        "scan by hand": jax.jit(by_hand),
    }
    rows, expected = [], None
    for name, function in ways.items():
        gradient = gradient_of(function)
        found = function(model, likelihoods), gradient(model, likelihoods).transition
        expected = expected or found
        for ours, theirs in zip(expected, found, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3)
        value_time = seconds(lambda f=function: f(model, likelihoods))
        gradient_time = seconds(lambda g=gradient: g(model, likelihoods), repeats=2)
        rows.append({"way": name, "value s": value_time, "gradient s": gradient_time})
    return {
        "machine": machine(),
        "10,240 assets, K 4, D 120, T 120, float32": rows,
        "value_speedup": min(row["value s"] for row in rows[1:]) / rows[0]["value s"],
        "gradient_speedup": min(row["gradient s"] for row in rows[1:]) / rows[0]["gradient s"],
        "gradient for 100,000 assets": in_own_process("experiments.speed", "large_gradient"),
    }


if __name__ == "__main__":
    main(run, float64=False)
