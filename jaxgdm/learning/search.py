"""Finding the most probable numbers: many searches side by side, or one by an optax optimiser.

The outer product of the rows' gradients is nearly the Hessian (Berndt, Hall, Hall and Hausman
1974), and comes with the gradient. Corrected by the latest secants, it takes about ten steps where
L-BFGS takes a hundred.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxgdm.learning.likelihoods import Likelihood, Scores
from jaxgdm.learning.parameters import Space

_MOST_ROWS = 100_000  # whose gradients are held at once


class Slope(NamedTuple):
    """The loss at a point, with its gradient and an estimate of its Hessian.

    A point that is asked for alone keeps the ``scores`` of the rows that have weight.
    """

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    scores: Scores | None = None


class Found(NamedTuple):
    """Where a search ended. ``ahead`` is where its next step would lead."""

    numbers: np.ndarray
    slope: Slope
    steps: int
    converged: bool
    ahead: np.ndarray


@dataclass(frozen=True)
class Loss:
    """Minus the log of the likelihood times the prior, which has the weight ``prior``."""

    likelihood: Likelihood
    space: Space
    prior: float = 1.0

    @property
    def precision(self) -> np.ndarray:
        """The prior's Hessian."""
        return self.prior * self.space.precision

    def slope(self, numbers: np.ndarray, scores: Scores, weights: np.ndarray) -> Slope:
        """From the scores at these numbers, with each row counted ``weights`` times."""
        pull, gradients = self.precision @ numbers, scores.gradients
        with np.errstate(all="ignore"):
            value = numbers @ pull / 2 - weights @ scores.values
            curvature = gradients.T @ (weights[:, None] * gradients) + self.precision
            gradient = pull - weights @ gradients
            curvature[np.diag_indices(len(numbers))] += self.space.bend(numbers, gradient - pull)
        return Slope(value if np.isfinite(value + curvature.sum()) else np.inf, gradient, curvature)

    def slopes(self, points: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> list[Slope]:
        """At each point with its own weights. Rows without weight cost nothing."""
        found: list[Slope] = []
        size = max(1, _MOST_ROWS // len(weights[0]))
        for first in range(0, len(points), size):
            some, counts = np.array(points[first : first + size]), weights[first : first + size]
            # A point without any row still needs one, to be a batch.
            rows = [np.flatnonzero(each) if each.any() else np.zeros(1, int) for each in counts]
            scores = self.likelihood.scores(self.space, some, rows)
            found += map(self.slope, some, scores, map(np.take, counts, rows))
        return [found[0]._replace(scores=scores[0])] if len(points) == 1 else found


def search(
    loss: Loss,
    starts: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    *,
    steps: int,
    tolerance: float,
    known: Sequence[Slope] | None = None,
    tick: Callable[[], None] = lambda: None,
) -> list[Found]:
    """Minimise from each start under its own weights, all in the same batches.

    A search has converged when its next step, measured in standard errors, has a squared length
    below ``tolerance``. ``known`` are the slopes at the starts.
    """
    known = known or loss.slopes(starts, weights)
    walks = [_walk(*each, steps, tolerance) for each in zip(starts, known, strict=True)]
    replies: dict[int, Any] = dict.fromkeys(range(len(walks)))
    found = {}
    while True:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = walks[i].send(reply)
            except StopIteration as end:
                found[i] = end.value
        if not asked:
            return [found[i] for i in range(len(walks))]
        slopes = loss.slopes([*asked.values()], [weights[i] for i in asked])
        replies = dict(zip(asked, slopes, strict=True))
        tick()


def _walk(
    numbers: np.ndarray, here: Slope, steps: int, tolerance: float
) -> Generator[np.ndarray, Slope, Found]:
    """One search in a trust region. It yields each point whose slope it needs."""
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=10)
    radius, step = 1.0, 0
    while np.isfinite(here.value):
        move, distance = _step(_corrected(here.curvature, secants), here.gradient, radius)
        if distance <= tolerance or step == steps or radius < 1e-9:
            return Found(numbers, here, step, bool(distance <= tolerance), numbers + move)
        there, step = (yield numbers + move), step + 1
        change, length = there.value - here.value, abs(move).max()
        if abs(change) > 10 + len(numbers):  # so far apart, the curvature is another
            secants.clear()
        if change < 10 + len(numbers):
            secants.append((move, there.gradient - here.gradient))
        if change <= 1e-4 * here.gradient @ move:
            numbers, here, radius = numbers + move, there, min(3, max(radius, 2 * length))
        else:
            radius = length / 3
    return Found(numbers, here, 0, False, numbers)


def _corrected(curvature: np.ndarray, secants: Iterable[tuple]) -> np.ndarray:
    """BFGS updates, with Powell's damping to keep the matrix positive."""
    for move, change in secants:
        expected = curvature @ move
        before, after = move @ expected, move @ change
        if after < 0.2 * before:
            change = expected + (change - expected) * 0.8 * before / (before - after)
        if before > 0:
            added = np.outer(change, change) / (move @ change)
            curvature = curvature + added - np.outer(expected, expected) / before
    return curvature


def _step(curvature: np.ndarray, gradient: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """Newton's step, damped until no number moves beyond ``radius``, and its full squared length."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes, along = np.maximum(sizes, 1e-14 * sizes.max(initial=0)), axes.T @ gradient
    damping = 0.0
    while abs(move := -axes @ (along / (sizes + damping))).max(initial=0) > radius:
        damping = max(1.5 * damping, sizes.min())
    return move, float(along @ (along / sizes))


def descend(
    loss: Loss,
    numbers: np.ndarray,
    weights: np.ndarray,
    *,
    optimizer: optax.GradientTransformation,
    batch_size: int | None,
    steps: int,
    tolerance: float,
    random: np.random.Generator,
    tick: Callable[[], None] = lambda: None,
) -> Found:
    """Minimise the loss per row with any optimiser, on all rows or on random batches of them."""
    total, counts = weights.sum(), weights

    def slope_at(point: Any) -> Slope:
        with jax.disable_jit(False):
            return loss.slopes([np.asarray(point)], [counts])[0]

    @jax.custom_vjp
    def value_fn(point: Any) -> Any:
        return np.asarray(slope_at(point).value / total)

    def with_gradient(point: Any) -> tuple:
        slope = slope_at(point)
        return np.asarray(slope.value / total), slope.gradient / total

    value_fn.defvjp(with_gradient, lambda gradient, scale: (gradient * scale,))
    update = optax.with_extra_args_support(optimizer).update
    best, least, step = numbers, np.inf, 0
    # A line search calls value_fn, which works on the host: optax must run without tracing.
    with jax.enable_x64(True), jax.disable_jit():
        state = optimizer.init(numbers)
        for step in range(1, steps + 1):
            if batch_size:
                counts = random.multinomial(batch_size, weights / total) * total / batch_size
            here = slope_at(numbers)
            if not np.isfinite(here.value):
                break
            if batch_size or here.value < least:
                best, least = numbers, here.value
            if not batch_size and _step(here.curvature, here.gradient, np.inf)[1] <= tolerance:
                return Found(numbers, here, step - 1, True, numbers)
            value, gradient = np.asarray(here.value / total), here.gradient / total
            change, state = update(
                gradient, state, numbers, value=value, grad=gradient, value_fn=value_fn
            )
            numbers = numbers + np.asarray(change)
            tick()
    # Batches never come to rest, so for them it is enough to be within the standard errors.
    tolerance = len(numbers) if batch_size else tolerance
    return search(loss, [best], [weights], steps=0, tolerance=tolerance)[0]._replace(steps=step)
