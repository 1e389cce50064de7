"""The two-layer network of faults and alarms, and its posterior by enumeration.

A quiet residual needs every arc into it to be quiet: with the chance ``missed`` if the arc's
component is faulty, and 1 - ``false_alarm`` if it is healthy (Zaidi 2012, eq. 5.13).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgdm.errors import InputError
from jaxgdm.kernels.numerics import einsum, log
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers

# The log of "cannot happen". It is finite, so that times 0 it is 0 and its gradients are too.
NEVER = -1e30
_MOST_ENUMERATED, _LARGEST_TABLE = 22, 2**26


class Arcs(NamedTuple):
    """``[..., residual, component]``: the chance that an arc fires, and that it stays quiet."""

    false_alarm: Array
    missed: Array

    def log_quiet(self) -> Array:
        """``[..., residual, component, 2]``, for a healthy component and a faulty one."""
        return jnp.stack([log_complement(self.false_alarm), safe_log(self.missed)], -1)


def enumerable(matrix: Array | np.ndarray) -> bool:
    """Whether each residual's chance under each set of faults fits in memory."""
    residuals, components = matrix.shape
    return components <= _MOST_ENUMERATED and residuals * 2**components <= _LARGEST_TABLE


def safe_log(chance: Array) -> Array:
    """The log, with `NEVER` for 0."""
    return jnp.where(chance > 0, log(chance), NEVER)


def log_complement(chance: Array) -> Array:
    """log(1 - chance), with `NEVER` for 1."""
    return jnp.where(chance < 1, jnp.log1p(-jnp.where(chance < 1, chance, 0)), NEVER)


def log_states(faulty: Array) -> Array:
    """The logs of healthy and faulty, on a new last axis."""
    return jnp.stack([log_complement(faulty), safe_log(faulty)], -1)


def possible(log_chance: Array) -> Array:
    """Whether a sum of logs has no `NEVER` in it."""
    return log_chance > NEVER / 2


def checked_signatures(signatures: Numbers) -> Array:
    """A matrix of 0 and 1, from one or from `Signatures`."""
    matrix = checks.floats(getattr(signatures, "matrix", signatures), "signatures", [None, None])
    if matrix.ndim != 2:
        raise InputError(
            f"signatures must have shape [residual, component], not {list(matrix.shape)}"
        )
    return checks.require(matrix, "signatures", "0 or 1", lambda x: (x == 0) | (x == 1))


def checked_alarms(alarms: Numbers, shape: list[int | None]) -> Array:
    """1 and 0, with NaN, ``None`` or -1 where an alarm is missing."""
    if isinstance(alarms, list | tuple):
        alarms = jax.tree.map(
            lambda x: np.nan if x is None else x, alarms, is_leaf=lambda x: x is None
        )
    return checks.require(
        checks.floats(alarms, "alarms", shape),
        "alarms",
        "1, 0, or NaN if it is missing",
        lambda x: np.isin(x, (-1, 0, 1)) | np.isnan(x),
    )


def checked_rates(false_alarm: Numbers, missed: Numbers, matrix: Array) -> Arcs:
    """The rates as they were given, once it is known that they fit the matrix."""
    rates = Arcs(checks.fractions(false_alarm, "false_alarm"), checks.fractions(missed, "missed"))
    for name, rate in rates._asdict().items():
        if any(a not in (1, b) for a, b in zip(rate.shape[::-1], matrix.shape[::-1], strict=False)):
            raise InputError(
                f"{name} must be a number or broadcast to {list(matrix.shape)}, as"
                f" [residual, component], and it has shape {list(rate.shape)}"
            )
    return rates


def on_arcs(rates: Arcs, matrix: Array) -> Arcs:
    """Where the matrix has no arc, one that never fires."""
    false_alarm, missed = jnp.broadcast_arrays(*rates, matrix)[:2]
    return Arcs(jnp.where(matrix > 0, false_alarm, 0), jnp.where(matrix > 0, missed, 1))


def fault_sets(components: int) -> Array:
    """``[set, component]``, true where faulty. The first component changes slowest."""
    return (jnp.arange(2**components)[:, None] >> jnp.arange(components)[::-1]) & 1 > 0


def over_sets(logs: Array) -> Array:
    """From ``[..., component, 2]`` to the sum for each set of faults, ``[..., set]``."""

    def summed(part: Array) -> Array:
        states = jax.nn.one_hot(fault_sets(part.shape[-2]).astype(int), 2, dtype=logs.dtype)
        return einsum("...cx,scx->...s", part, states)

    half = logs.shape[-2] // 2
    both = summed(logs[..., :half, :])[..., None] + summed(logs[..., half:, :])[..., None, :]
    return both.reshape(*logs.shape[:-2], -1)


def by_component(weights: Array) -> Array:
    """From a law of the sets ``[set]`` to the marginals ``[component, 2]``."""
    components = len(weights).bit_length() - 1
    square = weights.reshape(2 ** (components // 2), -1)

    def marginals(part: Array) -> Array:
        sets = fault_sets(len(part).bit_length() - 1).astype(int)
        return einsum("s,scx->cx", part, jax.nn.one_hot(sets, 2, dtype=part.dtype))

    return jnp.concatenate([marginals(square.sum(1)), marginals(square.sum(0))])


def emission_table(arcs: Arcs) -> Array:
    """``[2, residual, set]``: the log-probability that a residual is quiet, and that it fires."""
    quiet = over_sets(arcs.log_quiet())
    return jnp.stack([quiet, safe_log(-jnp.expm1(quiet))])


def emission(table: Array, alarms: Array) -> Array:
    """The log-probability of one slice's alarms under each set of faults."""
    return einsum("ar,ars->s", jnp.stack([alarms == 0, alarms == 1]).astype(table.dtype), table)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Weights that sum to 1, or to 0 if all are impossible; and the log of their sum."""
    peak = jax.lax.stop_gradient(logs.max(-1, keepdims=True))
    weights = jnp.exp(logs - peak)
    total = weights.sum(-1, keepdims=True)
    return jnp.where(possible(peak), weights / total, 0), (peak + jnp.log(total))[..., 0]


def enumerated(arcs: Arcs, log_priors: Array, alarms: Array) -> tuple[Array, Array]:
    """One plant's marginals ``[component, 2]``, and the log-probability of its alarms."""
    weights, total = normalised(over_sets(log_priors) + emission(emission_table(arcs), alarms))
    return by_component(weights), total
