"""Alarms from residuals (Zaidi 2012, section 3.3.1), and their error rates from trials.

Residuals are ``[..., sample, residual]``, and a setting is a number or ``[..., residual]``. A
residual of NaN gives a missing alarm, and leaves the test as it was. Tests are two-sided.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxgdm import limits
from jaxgdm.errors import InputError
from jaxgdm.kernels.batching import common_shape
from jaxgdm.kernels.compiling import compiled
from jaxgdm.kernels.numerics import einsum, pad_axis, ratio
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers
from jaxgdm.supervision import network


class Detection(eqx.Module):
    """A test's verdict on each sample.

    Attributes:
        alarms: 1, 0, or NaN where there is no verdict.
        statistic: What the test compares with its limit. Unlike the alarms, it has a gradient.
    """

    alarms: Float[Array, "*plant sample residual"]
    statistic: Float[Array, "*plant sample residual"]


def _checked(residuals: Numbers, mean: Numbers, **settings: Numbers) -> list[Array]:
    given = [checks.floats(residuals, "residuals", [None, None]), checks.finite(mean, "mean")]
    given += [checks.positive(value, name) for name, value in settings.items()]
    shape = given[0].shape
    common_shape(shape[:-2] + shape[-1:], *(each.shape for each in given[1:]))
    return given


def _scan(
    step: Callable[[Any, Array], tuple[Any, tuple[Array, Array]]],
    start: Callable[[Array], Any],
    residuals: Array,
    mean: Array,
    *settings: Array,
) -> Detection:
    """Run a test along the samples. ``step`` gives its new state, its alarm and its statistic."""
    zeros = jnp.zeros_like(sum(settings, residuals[..., 0, :] - mean))

    def guarded(state: Any, value: Array) -> tuple[Any, tuple[Array, Array]]:
        absent = jnp.isnan(value + zeros)
        new, (alarm, statistic) = step(state, jnp.where(absent, 0, value - mean))
        kept = tuple(jnp.where(absent, *pair) for pair in zip(state, new, strict=True))
        return kept, (
            jnp.where(absent, jnp.nan, alarm + zeros),
            jnp.where(absent, jnp.nan, statistic),
        )

    found = lax.scan(guarded, start(zeros), jnp.moveaxis(residuals, -2, 0))[1]
    return Detection(*(jnp.moveaxis(each, 0, -2) for each in found))


def threshold_test(residuals: Numbers, *, limit: Numbers, mean: Numbers = 0) -> Detection:
    """An alarm wherever a residual is further than ``limit`` from its healthy ``mean``."""
    return _threshold(*_checked(residuals, mean, limit=limit))


@compiled
def _threshold(residuals: Array, mean: Array, limit: Array) -> Detection:
    mean, limit = (jnp.atleast_1d(each)[..., None, :] for each in (mean, limit))
    alarms, size = jnp.broadcast_arrays(abs(residuals - mean) > limit, abs(residuals - mean))
    return Detection(jnp.where(jnp.isnan(size), size, alarms), size)


def cusum_test(
    residuals: Numbers, *, jump: Numbers, sigma: Numbers, limit: Numbers, mean: Numbers = 0
) -> Detection:
    """Page's test for a ``jump`` of the mean, up or down, in Gaussian noise of deviation ``sigma``.

    It alarms while the log-likelihood ratio is ``limit`` or more above its running minimum. In the
    residual's own unit, that is ``limit * sigma**2 / jump``.

    >>> print(cusum_test([[0.1], [0.7], [0.9]], jump=1, sigma=0.25, limit=8).alarms[:, 0])
    [0. 0. 1.]
    """
    return _cusum(*_checked(residuals, mean, jump=jump, sigma=sigma, limit=limit))


def _log_ratios(value: Array, jump: Array, sigma: Array) -> tuple[Array, Array]:
    """Of one sample, for a jump up and for a jump down."""
    size, score = jump / sigma, value / sigma
    return size * (score - size / 2), size * (-score - size / 2)


@compiled
def _cusum(residuals: Array, mean: Array, jump: Array, sigma: Array, limit: Array) -> Detection:
    def step(sums: tuple[Array, Array], value: Array) -> tuple[Any, tuple[Array, Array]]:
        up, down = _log_ratios(value, jump, sigma)
        sums = jnp.maximum(sums[0] + up, 0), jnp.maximum(sums[1] + down, 0)
        return sums, (jnp.maximum(*sums) >= limit, jnp.maximum(*sums))

    return _scan(step, lambda zeros: (zeros, zeros), residuals, mean, jump, sigma, limit)


def wald_test(
    residuals: Numbers,
    *,
    jump: Numbers,
    sigma: Numbers,
    false_alarm: Numbers = 0.01,
    missed: Numbers = 0.01,
    mean: Numbers = 0,
) -> Detection:
    """Wald's sequential test for a ``jump`` of the mean, as likely up as down.

    It samples until the likelihood ratio reaches (1 - ``missed``) / ``false_alarm`` or falls to
    ``missed`` / (1 - ``false_alarm``), gives its verdict and starts again. Between verdicts the
    alarm is missing, so each counts once.
    """
    given = _checked(
        residuals, mean, jump=jump, sigma=sigma, false_alarm=false_alarm, missed=missed
    )
    for name, rate in zip(("false_alarm", "missed"), given[-2:], strict=True):
        checks.require(rate, name, "below 0.5", lambda x: x < 0.5)
    return _wald(*given)


@compiled
def _wald(
    residuals: Array, mean: Array, jump: Array, sigma: Array, false_alarm: Array, missed: Array
) -> Detection:
    def step(sums: tuple[Array, Array], value: Array) -> tuple[Any, tuple[Array, Array]]:
        up, down = (a + b for a, b in zip(sums, _log_ratios(value, jump, sigma), strict=True))
        odds = jnp.logaddexp(up, down) - jnp.log(2)
        faulty = odds >= jnp.log((1 - missed) / false_alarm)
        decided = faulty | (odds <= jnp.log(missed / (1 - false_alarm)))
        sums = jnp.where(decided, 0, up), jnp.where(decided, 0, down)
        return sums, (jnp.where(decided, faulty, jnp.nan), odds)

    return _scan(
        step, lambda zeros: (zeros, zeros), residuals, mean, jump, sigma, false_alarm, missed
    )


def glr_test(
    residuals: Numbers, *, sigma: Numbers, limit: Numbers, window: int = 50, mean: Numbers = 0
) -> Detection:
    """The generalised likelihood ratio, for a jump of any size within the last ``window`` samples.

    It alarms while the largest (sum of the last k)² / (2 k ``sigma``²) is ``limit`` or more.
    """
    window = limits.within(checks.count(window, "window"), limits.HORIZON, "window")
    return _glr(window, *_checked(residuals, mean, sigma=sigma, limit=limit))


@compiled
def _glr(window: int, residuals: Array, mean: Array, sigma: Array, limit: Array) -> Detection:
    def step(state: tuple[Array], value: Array) -> tuple[Any, tuple[Array, Array]]:
        # Sums that reach back before the first sample are divided by too much, and never win.
        sums = pad_axis(state[0], 0, 1, -1) + value / sigma
        lengths = jnp.arange(1, window + 1, dtype=sums.dtype).reshape(-1, *[1] * value.ndim)
        best = (sums**2 / (2 * lengths)).max(0)
        return (sums,), (best >= limit, best)

    def start(zeros: Array) -> tuple[Array]:
        return (jnp.broadcast_to(zeros, (window, *zeros.shape)),)

    return _scan(step, start, residuals, mean, sigma, limit)


def hold_alarms(alarms: Numbers, times: Numbers, *, hold: Numbers) -> Array:
    """Keep each alarm on for a time ``hold`` after it last fired.

    A fault that shows only while a valve is open would otherwise be cleared whenever it shuts.
    """
    alarms = network.checked_alarms(alarms, [None, None])
    times = checks.finite(times, "times", [alarms.shape[-2]])
    return _held(alarms, times, checks.non_negative(hold, "hold"))


@compiled
def _held(alarms: Array, times: Array, hold: Array) -> Array:
    fired = jnp.where(alarms == 1, times[..., None], -jnp.inf)
    since = times[..., None] - lax.cummax(fired, fired.ndim - 2)
    return jnp.where(since <= jnp.atleast_1d(hold)[..., None, :], 1, alarms)


def error_rate(
    errors: Numbers, trials: Numbers, *, prior: tuple[float, float] = (0.5, 0.5)
) -> Array:
    """The posterior mean (errors + a) / (trials + a + b) under a Beta(a, b) ``prior``.

    >>> print(error_rate([2, 5], 100, prior=(0, 0)))
    [0.02 0.05]
    """
    errors, trials = checks.non_negative(errors, "errors"), checks.non_negative(trials, "trials")
    checks.require(trials - errors, "trials less errors", "0 or more", lambda x: x >= 0)
    wrong, right = checks.non_negative(prior, "prior", [2])
    total = checks.require(
        trials + wrong + right, "trials", "above 0 with this prior", lambda x: x > 0
    )
    return (errors + wrong) / total


def trial_rates(
    signatures: Numbers,
    faults: Numbers,
    alarms: Numbers,
    *,
    prior: tuple[float, float] = (0.5, 0.5),
) -> dict[str, Float[Array, "residual component"]]:
    """The ``false_alarm`` and ``missed`` of each arc, as `diagnose` and `track` take them.

    A residual's false alarms are counted while all its components are healthy, and shared equally
    among its arcs. An arc's misses are counted while its component is the only faulty one of the
    residual. An arc without such a trial keeps the prior's mean.

    Args:
        signatures: ``[residual, component]``.
        faults: ``[trial, component]``, 1 where a fault was present.
        alarms: ``[trial, residual]``.
        prior: As for `error_rate`.
    """
    matrix = network.checked_signatures(signatures)
    faults = checks.fractions(faults, "faults", [None, matrix.shape[1]])
    alarms = network.checked_alarms(alarms, [faults.shape[-2], matrix.shape[0]])
    if min(prior) <= 0:
        raise InputError("prior must be two numbers above 0")
    return _trial_rates(matrix, faults, alarms, (prior[0], prior[1]))


@compiled
def _trial_rates(
    matrix: Array, faults: Array, alarms: Array, prior: tuple[float, float]
) -> dict[str, Array]:
    present, seen = einsum("...tc,rc->...tr", faults, matrix), alarms >= 0
    healthy = seen & (present == 0)
    alarming = error_rate((healthy & (alarms == 1)).sum(-2), healthy.sum(-2), prior=prior)
    arcs = matrix.sum(-1)
    false_alarm = -jnp.expm1(ratio(jnp.log1p(-alarming), arcs))[..., None]
    quiet, tried = (
        einsum("...tr,...tc->...rc", (which & (present == 1)).astype(faults.dtype), faults)
        for which in (alarms == 0, seen)
    )
    # The residual's other arcs hide some of this one's misses by their own false alarms.
    hidden = jnp.where(tried > 0, (1 - false_alarm) ** (arcs[:, None] - 1), 1)
    missed = jnp.minimum(error_rate(quiet, tried, prior=prior) / hidden, 1)
    return {"false_alarm": false_alarm * matrix, "missed": missed * matrix}
