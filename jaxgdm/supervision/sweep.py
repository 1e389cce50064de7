"""The exact posterior without enumeration, in one sweep over the components.

The sweep carries the law of which residuals have fired so far, for those that still have a component
to come. Its cost is exponential in their number only. Every term is positive, so nothing cancels,
as it does in inclusion-exclusion. The marginals are the priors times the gradient of the total.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgdm.kernels.numerics import normalise
from jaxgdm.supervision.network import NEVER, Arcs, log_complement, possible, safe_log

_STARTS = 16


class Sweep(NamedTuple):
    """The order of a sweep.

    Attributes:
        steps: Each component with its residuals.
        width: The most residuals that are carried at once.
        quiet: The residuals that are known not to fire, and so need no carrying.
    """

    steps: tuple[tuple[int, tuple[int, ...]], ...]
    width: int
    quiet: tuple[int, ...]


def plan_sweep(matrix: np.ndarray, quiet: tuple[int, ...] = ()) -> Sweep:
    """A good order for a signature matrix."""
    return _plan((matrix > 0).tobytes(), matrix.shape, quiet)


@functools.lru_cache(64)
def _plan(cells: bytes, shape: tuple[int, int], quiet: tuple[int, ...]) -> Sweep:
    matrix = np.frombuffer(cells, bool).reshape(shape).copy()
    matrix[list(quiet)] = False
    arcs = matrix.sum(0)
    # A component with one residual is folded in beforehand.
    shared = np.flatnonzero(arcs > 1).tolist()

    def greedy(first: int) -> tuple[float, int, list[int]]:
        order, left, cost, width = [first], [i for i in shared if i != first], 0.0, 0
        done, total = matrix[:, first].astype(int), matrix[:, shared].sum(1)
        while left:
            after = done[:, None] + matrix[:, left]
            carried = ((after > 0) & (after < total[:, None])).sum(0)
            best = int(np.lexsort((-matrix[done > 0][:, left].sum(0), carried))[0])
            size = max(int(carried[best]), int(((done > 0) & (done < total)).sum()))
            cost, width = cost + arcs[left[best]] * 2.0 ** min(size, 500), max(width, size)
            done = after[:, best]
            order.append(left.pop(best))
        return cost, width, order

    _, width, order = min(map(greedy, shared[:_STARTS]), default=(0, 0, []))
    steps = [*np.flatnonzero(arcs == 1), *order]
    return Sweep(
        tuple((int(i), tuple(np.flatnonzero(matrix[:, i]).tolist())) for i in steps), width, quiet
    )


class _Algebra(NamedTuple):
    times: Callable[[Array, Array], Array]
    plus: Callable[[Array, Array], Array]
    one: float
    zero: float


_PLAIN = _Algebra(operator.mul, operator.add, 1.0, 0.0)
_LOGS = _Algebra(operator.add, jnp.logaddexp, 0.0, NEVER)


def _total(
    plan: Sweep, algebra: _Algebra, priors: list[Array], quiet: Array, fires: Array, alarms: Array
) -> Array:
    """P(alarms). Plants are on the last axis, and a component's two states on the one before."""
    times, plus, one, zero = algebra
    unit = jnp.full(priors[0].shape[-1], one, priors[0].dtype)
    last = {
        residual: i for i, residuals in plan.steps if len(residuals) > 1 for residual in residuals
    }
    # For each residual, the weights of not having fired and of having fired.
    start = {
        j: (unit, jnp.full_like(unit, zero)) for j in range(len(alarms)) if j not in plan.quiet
    }

    def through(pair: tuple[Array, Array], j: int, i: int) -> tuple[Array, Array]:
        return times(pair[0], quiet[j, i]), plus(times(pair[0], fires[j, i]), pair[1])

    def observed(pair: tuple[Array, Array], j: int) -> Array:
        return plus(
            jnp.where(alarms[j] == 1, zero, pair[0]), jnp.where(alarms[j] == 0, zero, pair[1])
        )

    def either(both: Array) -> Array:
        return plus(*jnp.unstack(both, axis=-2))

    state, carried = unit, list[int]()
    for i, residuals in plan.steps:
        if len(residuals) == 1:
            pair = through(start[residuals[0]], residuals[0], i)
            start[residuals[0]] = (
                either(times(pair[0], priors[i])),
                either(times(pair[1], priors[i])),
            )
            continue
        own = [j for j in residuals if last[j] == i and j not in carried]
        factors = (observed(through(start.pop(j), j, i), j) for j in own)
        state = times(state[..., None, :], functools.reduce(times, factors, priors[i]))
        # The residuals that end here go first and the new ones last, which keeps the state small.
        for j in sorted(set(residuals) - set(own), key=lambda j: (last[j] != i, j not in carried)):
            if j not in carried:
                opened = jnp.stack(through(start.pop(j), j, i))
                state = times(state[..., None, :, :], opened)
                carried.append(j)
                continue
            axis = carried.index(j)
            pair = through(jnp.unstack(state, axis=axis), j, i)  # type: ignore[arg-type]
            state = observed(pair, j) if last[j] == i else jnp.stack(pair, axis)
            if last[j] == i:
                carried.remove(j)
        state = either(state)
    alone = set(range(len(priors))) - {i for i, _ in plan.steps}
    rest = [observed(pair, j) for j, pair in start.items()] + [
        either(priors[i]) for i in sorted(alone)
    ]
    return functools.reduce(times, rest, state)


def swept(plan: Sweep, arcs: Arcs, log_priors: Array, alarms: Array) -> tuple[Array, Array]:
    """The marginals ``[plant, component, 2]`` and the log-probabilities of the alarms.

    Each argument has one leading axis, of length 1 if the plants share it.
    """
    plants = max(len(arcs.missed), len(log_priors), len(alarms))
    if plan.quiet:
        rows = np.array(plan.quiet)
        silent = (alarms[:, rows] == 0)[..., None, None]
        log_priors = log_priors + jnp.where(silent, arcs.log_quiet()[:, rows], 0).sum(1)
    log_priors = jnp.broadcast_to(log_priors, (plants, *log_priors.shape[1:])).transpose(1, 2, 0)
    false_alarm, missed = (jnp.moveaxis(rate, 0, -1) for rate in arcs)

    def by_state(healthy: Array, faulty: Array) -> Array:
        return jnp.stack([healthy, faulty], -2)

    def run(algebra: _Algebra, priors: Array, quiet: Array, fires: Array) -> tuple[Array, Array]:
        total, pull = jax.vjp(lambda p: _total(plan, algebra, p, quiet, fires, alarms.T), [*priors])
        return jnp.stack(pull(jnp.ones_like(total))[0]), total

    def in_logs() -> tuple[Array, Array]:
        quiet = by_state(log_complement(false_alarm), safe_log(missed))
        fires = by_state(safe_log(false_alarm), log_complement(missed))
        shares, total = run(_LOGS, log_priors, quiet, fires)
        return jnp.where(possible(total), shares, 0), total

    priors = jnp.exp(log_priors)
    rates = by_state(1 - false_alarm, missed), by_state(false_alarm, 1 - missed)
    slopes, total = run(_PLAIN, priors, *rates)
    # Plain numbers are several times quicker than logs, and exact until a term that matters underflows.
    safe = total > jnp.finfo(total.dtype).tiny ** 0.5
    plain = priors * slopes, jnp.log(jnp.where(safe, total, 1))
    shares, total = lax.cond(safe.all(), lambda: plain, in_logs)
    return normalise(shares, 1).transpose(2, 0, 1), total
