"""Choosing among families of laws by cross-validation on the training records."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgdm.learning.data import Data
from jaxgdm.learning.likelihoods import Scores
from jaxgdm.learning.search import Found, Loss, search

FOLDS = 5
_SAMPLE_COST = 250_000  # of one pass, as in `Likelihood.cost`
_LEAST_ASSETS = 500
_STEPS = 60
_MANY_READINGS = 20_000  # leaving a fold out then moves the fit so little that one step will do
_TOLERANCE = 0.02


class Tried(NamedTuple):
    """A candidate, fitted.

    Attributes:
        scores: Of every row that has weight.
        log_likelihood: Given the first readings.
        parameters: Their effective number: one that the prior holds counts as less than one.
        readings: How many it rests on.
    """

    loss: Loss
    found: Found
    scores: Scores
    log_likelihood: float
    parameters: float
    readings: float

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(np.log(self.readings) * self.parameters - 2 * self.log_likelihood)


def folds_of(data: Data, seed: int) -> np.ndarray:
    """Each asset's fold. Where there are too many for a quick comparison, the rest get -1."""
    order = np.random.default_rng(seed).permutation(data.assets)
    share = _SAMPLE_COST / (data.likelihood.cost * len(data.likelihood.rows))
    return np.where(order < max(_LEAST_ASSETS, share * data.assets), order % FOLDS, -1)


def tried(data: Data, loss: Loss, found: Found, assets: np.ndarray | None = None) -> Tried:
    """The figures of a search on some of the assets."""
    weights = data.weights(assets)
    cases = data.weight if assets is None else data.weight * assets[data.asset]
    scores = found.slope.scores or loss.slopes([found.numbers], [weights])[0].scores
    assert scores is not None
    value = weights[weights > 0] @ (scores.values - scores.given) + cases @ data.offset
    held = np.trace(np.linalg.lstsq(found.slope.curvature, loss.precision)[0])
    parameters = max(0.0, float(len(found.numbers) - held))
    return Tried(loss, found, scores, float(value), parameters, float(cases @ data.readings))


def without_each_fold(data: Data, fitted: Tried, assets: np.ndarray, folds: np.ndarray) -> Any:
    """The numbers ``[fold, number]`` of a fit on ``assets``, a Newton step or two after leaving one out."""
    loss, numbers, rows = fitted.loss, fitted.found.numbers, data.weights(assets) > 0
    weights = [data.weights(assets & (folds != fold)) for fold in range(FOLDS)]
    known = [loss.slope(numbers, fitted.scores, each[rows]) for each in weights]
    steps = int(fitted.readings < _MANY_READINGS)
    found = search(loss, [numbers] * FOLDS, weights, steps=steps, tolerance=0, known=known)
    return np.array([each.ahead for each in found])


def _held_out(data: Data, fitted: Tried, folds: np.ndarray) -> np.ndarray:
    """Each asset's log-likelihood under the fit that left its fold out."""
    points = without_each_fold(data, fitted, folds >= 0, folds)
    rows = [np.flatnonzero(data.weights(folds == fold)) for fold in range(FOLDS)]
    values = np.zeros((FOLDS + 1, len(data.likelihood.rows)))
    for fold, scores in enumerate(data.likelihood.scores(fitted.loss.space, points, rows)):
        values[fold, rows[fold]] = scores.values - scores.given
    cases = data.weight * (values[folds[data.asset], data.row] + data.offset)
    return np.fmax(np.bincount(data.asset, cases)[folds >= 0], -1e30)


def compare(
    data: Data, losses: Sequence[Loss], folds: np.ndarray, tick: Callable[[], None]
) -> tuple[Tried, list[dict[str, Any]]]:
    """The candidate that predicts held-out assets best, and a row for each.

    A smooth hazard must beat the best plain family by a standard error of the difference.
    """
    fits: list[Tried] = []
    weights, held = data.weights(folds >= 0), []
    for loss in losses:
        before = (fits[-1].loss.space, fits[-1].found.numbers) if fits else ()
        start = loss.space.first_guess(*before)
        (found,) = search(loss, [start], [weights], steps=_STEPS, tolerance=_TOLERANCE, tick=tick)
        fits.append(tried(data, loss, found, folds >= 0))
        held.append(_held_out(data, fits[-1], folds))

    def error(one: int, other: int) -> float:
        return float((held[one] - held[other]).std() * np.sqrt(len(held[one])))

    totals = np.sum(held, 1)
    chosen = int(totals.argmax())
    if plain := [i for i, loss in enumerate(losses) if "smooth" not in loss.space.label]:
        simple = plain[totals[plain].argmax()]
        chosen = simple if totals[chosen] - totals[simple] <= error(chosen, simple) else chosen
    rows = [
        {
            "law": each.loss.space.label,
            "held_out_loss": -totals[i] / each.readings,
            "standard_error": error(i, chosen) / each.readings,
            "log_likelihood": each.log_likelihood,
            "parameters": each.parameters,
            "aic": each.aic,
            "bic": each.bic,
            "chosen": i == chosen,
        }
        for i, each in enumerate(fits)
    ]
    return fits[chosen], rows
