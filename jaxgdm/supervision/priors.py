"""From any lifetime law, posterior or duration model to the chance that a component is faulty."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgdm.errors import InputError
from jaxgdm.inference.reliability import hazard
from jaxgdm.kernels.numerics import compiled, pad_axis
from jaxgdm.model import checks
from jaxgdm.model.base import Model
from jaxgdm.model.checks import Numbers
from jaxgdm.model.fleet import own_axes
from jaxgdm.model.laws import Law, Table, log_survival
from jaxgdm.supervision.lifetimes import LifetimePosterior

Lifetime: TypeAlias = Law | Model

_HORIZON, _LONGEST_HORIZON = 4096, 2**20
_MEDIAN_NODES = 64


class FirstFailure(Law):
    """The age at which a duration model first fails. It is new in slice 1.

    The hazard is constant within a slice, and stays as it is after the ``horizon``.

    Args:
        model: With a failed state.
        step: The length of its slice, in the unit of the ages.
        horizon: How many slices to follow.
    """

    rates: Float[Array, "*asset slice"] = eqx.field(metadata=own_axes(1))
    step: Float[Array, "*asset"]

    def __init__(self, model: Model, *, step: Numbers = 1, horizon: int = _HORIZON) -> None:
        self.rates = _rates(model, checks.count(horizon, "horizon", 2))
        self.step = checks.positive(step, "step")

    def log_survival(self, time: Array) -> Array:
        """See `Law.log_survival`."""
        slices = time / self.step[..., None]
        whole = jnp.clip(jnp.floor(slices), 0, self.rates.shape[-1] - 2).astype(int)
        pick = jnp.vectorize(lambda row, at: row[at], signature="(d),(t)->(t)")
        reached = pick(jnp.cumsum(self.rates, -1), whole)
        return -reached - (slices - whole) * pick(self.rates, whole + 1)


@compiled
def _rates(model: Model, horizon: int) -> Array:
    chances = hazard(model, horizon=horizon)
    certain = chances >= 1
    over = pad_axis(jnp.cumsum(certain, -1), -1, 1, -1) > 0  # where the core's hazard is 0 again
    return jnp.where(certain | over, 1e3, -jnp.log1p(-jnp.where(certain, 0, chances)))


class _Median(Law):
    """The posterior median of the reliability at each age, which Zaidi's diagnosis takes."""

    of: LifetimePosterior

    def log_survival(self, time: Array) -> Array:
        half = jnp.full(1, 0.5, time.dtype)
        if time.shape[-1] <= _MEDIAN_NODES:
            return -self.of._hazard_quantiles(time, half)[0]
        # Each median is a search. On Weibull paper they lie almost on a line, so a few will do.
        logs = jnp.log(time)
        low, high = logs.min(-1, keepdims=True) - 0.5, logs.max(-1, keepdims=True) + 0.5
        steps = jnp.linspace(0, 1, _MEDIAN_NODES, dtype=time.dtype)
        nodes = jax.lax.stop_gradient(low + (high - low) * steps)
        found = self.of._hazard_quantiles(jnp.exp(nodes), half)[0]
        found = jnp.log(jnp.maximum(found, jnp.finfo(found.dtype).tiny))
        return -jnp.exp(jnp.vectorize(jnp.interp, signature="(t),(n),(n)->(t)")(logs, nodes, found))


class _Smoothed(Law):
    """A table, whose failures are spread over each slice so that any short step has a hazard."""

    of: Table

    def log_survival(self, time: Array) -> Array:
        whole = jnp.ceil(jax.lax.stop_gradient(time)) - 1
        before, after = (jnp.maximum(log_survival(self.of, whole + i), -1e3) for i in (0, 1))
        return before + (time - whole) * (after - before)


def horizon_for(slices: float) -> int:
    """One that covers an age. Powers of two, so that other ages seldom compile again."""
    return min(max(_HORIZON, 2 ** math.ceil(math.log2(slices + 2))), _LONGEST_HORIZON)


def as_law(lifetime: Lifetime, ages: Array | None = None) -> Law:
    """The law by which a component is judged, up to ``ages`` at least if those are known."""
    if isinstance(lifetime, Model):
        oldest = None if ages is None else checks.known(ages)
        return FirstFailure(lifetime, horizon=horizon_for(0 if oldest is None else oldest.max()))
    if isinstance(lifetime, LifetimePosterior):
        return _Median(lifetime)
    if isinstance(lifetime, Table):
        return _Smoothed(lifetime)
    if not isinstance(lifetime, Law):
        raise InputError(f"a lifetime must be a law or a model, not {type(lifetime).__name__}")
    return lifetime


def _laws(lifetimes: Iterable[Lifetime] | Mapping[str, Lifetime], ages: Array) -> list[Law]:
    given = lifetimes.values() if isinstance(lifetimes, Mapping) else lifetimes
    laws = [as_law(each, ages) for each in given]
    if ages.shape[-1:] not in ((), (1,), (len(laws),)):
        raise InputError(
            f"ages must have shape [..., {len(laws)}] or [..., 1], not {list(ages.shape)}"
        )
    return laws


def fault_priors(
    lifetimes: Iterable[Lifetime] | Mapping[str, Lifetime], ages: Numbers
) -> Float[Array, "*asset component"]:
    """1 - R(age) for each component, at one age for all or at ``ages`` ``[..., component]``.

    A lifetime is any `Law`, a duration model, or a `LifetimePosterior`, whose median R is taken.

    >>> from jaxgdm import Weibull
    >>> print(fault_priors([Weibull(20_000, 1.2), Weibull(50_000, 0.8)], 20_000))
    [0.632 0.381]
    """
    ages = checks.non_negative(ages, "ages")
    return _priors(_laws(lifetimes, ages), ages)


@compiled
def _priors(laws: list[Law], ages: Array) -> Array:
    ages = ages + jnp.zeros(len(laws), ages.dtype)
    logs = [log_survival(law, ages[..., i, None]) for i, law in enumerate(laws)]
    return -jnp.expm1(jnp.concatenate(jnp.broadcast_arrays(*logs), -1))


def fault_hazards(
    lifetimes: Iterable[Lifetime] | Mapping[str, Lifetime], ages: Numbers, times: Numbers
) -> Float[Array, "*asset slice component"]:
    """1 - R(t) / R(t before) in each slice, and 0 in the first: the ``hazards`` of `track`.

    Args:
        lifetimes: As for `fault_priors`.
        ages: Likewise, in the first slice.
        times: ``[..., slice]``, rising, in the unit of the ages. Only their differences count.
    """
    ages, times = checks.non_negative(ages, "ages"), checks.finite(times, "times", [None])
    if (known := checks.known(times)) is not None and (known[..., 1:] < known[..., :-1]).any():
        raise InputError("times must not fall")
    return _hazards(_laws(lifetimes, ages), ages, times)


@compiled
def _hazards(laws: list[Law], ages: Array, times: Array) -> Array:
    ages = ages + jnp.zeros(len(laws), ages.dtype)
    steps = pad_axis(jnp.diff(times), -1, 1, 0)

    def of(law: Law, age: Array) -> Array:
        now = age[..., None] + (times - times[..., :1])
        at = jnp.concatenate([now, now - steps / 2], -1)
        logs, slopes = jax.jvp(lambda t: log_survival(law, t), (at,), (jnp.ones_like(at),))
        whole = pad_axis(jnp.diff(logs[..., : now.shape[-1]]), -1, 1, 0)
        # Over a second in a life of years, the difference of two logs is all rounding.
        short = steps < jnp.finfo(now.dtype).eps ** (1 / 3) * now
        lost = jnp.where(short, slopes[..., now.shape[-1] :] * steps, whole)
        return -jnp.expm1(jnp.where(lost > 0, 0, lost))

    return jnp.stack(
        jnp.broadcast_arrays(*(of(law, ages[..., i]) for i, law in enumerate(laws))), -1
    )
