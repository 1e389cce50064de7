"""How good predictions of remaining life are, in the measures that the field reports.

Predictions and true lives broadcast together. A true life of NaN is padding, and is left out.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgdm.inference.remaining import RemainingLife
from jaxgdm.kernels.batching import common_shape
from jaxgdm.kernels.compiling import broadcasting, compiled
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers


def _paired(predicted: Numbers, truth: Numbers) -> tuple[Array, Array, Array]:
    """Both with 0 for padding, so that it reaches no gradient, and where there is none."""
    pair = checks.floats(predicted, "predicted"), checks.floats(truth, "truth")
    known = jnp.broadcast_to(~jnp.isnan(pair[1]), common_shape(*(x.shape for x in pair)))
    return jnp.where(known, pair[0], 0), jnp.where(known, pair[1], 0), known


@broadcasting
def rmse(predicted: Numbers, truth: Numbers, *, cap: float | None = None) -> Float[Array, ""]:
    """The root of the mean squared error. ``cap`` limits both lives first, as 125 does on C-MAPSS.

    >>> print(rmse([10, 130], [13, 121], cap=125) ** 2)
    12.5
    """
    predicted, truth, known = _paired(predicted, truth)
    return jnp.sqrt(((predicted.clip(max=cap) - truth.clip(max=cap)) ** 2).mean(where=known))


@broadcasting
def mae(predicted: Numbers, truth: Numbers) -> Float[Array, ""]:
    """The mean absolute error."""
    predicted, truth, known = _paired(predicted, truth)
    return abs(predicted - truth).mean(where=known)


@broadcasting
def cmapss_score(predicted: Numbers, truth: Numbers) -> Float[Array, ""]:
    """The sum of exp(d / 10) - 1 for d slices late, and of exp(d / 13) - 1 for d slices early."""
    predicted, truth, _ = _paired(predicted, truth)
    late = predicted - truth
    return jnp.expm1(jnp.maximum(late / 10, -late / 13)).sum()


@broadcasting
def coverage(low: Numbers, high: Numbers, truth: Numbers) -> Float[Array, ""]:
    """The share of true lives from ``low`` to ``high``, both included."""
    (low, *_), (high, truth, known) = _paired(low, truth), _paired(high, truth)
    return ((low <= truth) & (truth <= high)).mean(where=known)


def crps(life: RemainingLife, truth: Numbers) -> Float[Array, ""]:
    """The mean continuous ranked probability score: the sum over h of (P(life ≤ h) - [truth ≤ h])².

    It is in slices, and is the absolute error if the law is sure. Lives beyond the law's horizon
    count as one slice beyond it.
    """
    return _crps(life, checks.floats(truth, "truth"))


@compiled
def _crps(life: RemainingLife, truth: Array) -> Array:
    failed = truth[..., None] <= jnp.arange(life.probabilities.shape[-1])
    each = ((life.probabilities.cumsum(-1) - failed) ** 2).sum(-1)
    each, _, known = _paired(jnp.where(life.possible, each, jnp.nan), truth)
    return each.mean(where=known)


def _over_time(predicted: Numbers, truth: Numbers) -> tuple[Array, Array, Array, Array]:
    """The absolute errors, the true lives, where there is no padding, and each first true life."""
    predicted, truth, known = _paired(predicted, checks.floats(truth, "truth", [None]))
    return abs(predicted - truth), truth, known, truth.max(-1, keepdims=True)


@broadcasting
def alpha_lambda(
    predicted: Numbers, truth: Numbers, *, alpha: float = 0.2, at: float = 0.5
) -> Float[Array, ""]:
    """The share of assets whose prediction is within ``alpha`` times the true remaining life.

    Both are ``[..., time]``. The prediction judged is the latest one made by the time that the
    fraction ``at`` (λ) of the way from the first prediction to the failure has passed.
    """
    error, truth, known, whole = _over_time(predicted, truth)
    made = known & (truth >= (1 - checks.fractions(at, "at")) * whole)
    latest = jnp.where(made, truth, jnp.inf).argmin(-1, keepdims=True)
    near = error <= checks.non_negative(alpha, "alpha") * truth
    return jnp.take_along_axis(near, latest, -1)[..., 0].mean(where=known.any(-1))


@broadcasting
def prognostic_horizon(
    predicted: Numbers, truth: Numbers, *, alpha: float = 0.1
) -> Float[Array, "*asset"]:
    """How long before its failure each asset's predictions become good, and then stay so.

    Both are ``[..., time]``. Good is within ``alpha`` times the true life at the first prediction.
    """
    error, truth, known, whole = _over_time(predicted, truth)
    astray = known & ~(error <= checks.non_negative(alpha, "alpha") * whole)
    last_astray = jnp.where(astray, truth, jnp.inf).min(-1, keepdims=True)
    return jnp.where(truth < last_astray, truth, 0).max(-1)


def accuracy(
    life: RemainingLife, truth: Numbers, *, level: float = 0.9
) -> dict[str, Float[Array, ""]]:
    """The measures of one table: RMSE and score of the mean, MAE of the median, CRPS and intervals."""
    return _accuracy(life, checks.floats(truth, "truth"), checks.fractions(level, "level"))


@compiled
def _accuracy(life: RemainingLife, truth: Array, level: Array) -> dict[str, Array]:
    low, high = life.interval(level)
    width, _, known = _paired(high - low, truth)
    return {
        "rmse": rmse(life.mean, truth),
        "mae": mae(life.median, truth),
        "crps": crps(life, truth),
        "coverage": coverage(low, high, truth),
        "width": width.mean(where=known),
        "cmapss_score": cmapss_score(life.mean, truth),
    }
