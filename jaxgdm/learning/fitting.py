"""Maximum likelihood from inspection records."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array

from jaxgdm.errors import InputError, TruncationWarning
from jaxgdm.kernels.numerics import compiled
from jaxgdm.learning.minimise import minimise
from jaxgdm.learning.parameters import FAMILIES, STARTS, Family, Parameters
from jaxgdm.learning.records import Histories, Records
from jaxgdm.learning.scoring import Patterns, given_first_reading
from jaxgdm.model import checks
from jaxgdm.model.checks import Numbers
from jaxgdm.model.duration import DurationModel
from jaxgdm.model.truncation import choose_max_sojourn

_FEW = 10


@dataclass(frozen=True)
class Fit:
    """A learnt model, and what went into it.

    Attributes:
        model: Its ``initial`` is the share of each state among the assets' first readings.
        log_likelihood: Of each history given its first reading.
        converged: Whether the gradient had vanished.
        steps: Of the optimiser.
        counts: What became of the table's rows, and how often a rise started a new history.
        notes: What the data could not fix, in words.
    """

    model: DurationModel
    log_likelihood: float
    converged: bool
    steps: int
    counts: dict[str, int]
    notes: tuple[str, ...]


class _Loss(eqx.Module):
    family: Family
    likelihoods: Array
    shares: Array
    prior_weight: Array

    def __call__(self, parameters: Parameters) -> Array:
        values = given_first_reading(self.family.model(parameters), self.likelihoods)
        return -(values * self.shares).sum() - self.prior_weight * self.family.log_prior(parameters)


def fit(
    records: Records,
    *,
    law: str = "weibull",
    start: str = "learnt",
    moves: Numbers = None,
    failed: Iterable[str] | None = None,
    max_sojourn: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 500,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Learn a duration model from exact readings with gaps, by maximum likelihood in float64.

    Args:
        records: From `read_records`.
        law: The sojourn laws' family: weibull, gamma, lognormal, or geometric for a Markov chain.
        start: What is known of the time already spent in a history's first state. ``"learnt"``
            learns the decay of a `Stationary`, which spans ``"stationary"`` and ``"new"``.
            ``"free"`` learns a separate first law, so first sojourns then say nothing about later
            ones.
        moves: ``[state, state]``, zero for the moves that cannot happen. By default any move to a
            worse state can. A rise that it rules out ends one history, censored, and starts
            another.
        failed: The failed states; by default the last.
        max_sojourn: By default chosen.
        optimizer: Any of optax; by default L-BFGS.
        steps: The most that it may take.
        progress: Called with the steps done and ``steps``.
    """
    checks.index_of(law, FAMILIES, "law")
    checks.index_of(start, STARTS, "start")
    states, steps = records.states, checks.count(steps, "steps")
    allowed = _allowed(moves, len(states))
    patterns = Patterns(Histories(records, allowed))
    changes, exposure = _changes(patterns.histories)
    span = patterns.grid.shape[1]
    cells = max_sojourn or max(span + 1, min(8192, 2 ** (16 * span).bit_length()))
    leaving = changes.sum(1) - changes.diagonal()

    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)
        family = Family(
            allowed=allowed,  # type: ignore[arg-type]
            move_guess=np.log(changes * (1 - np.eye(len(states))) + 0.5),
            sojourn_guess=(exposure + span) / (leaving + 1),
            states=states,
            failed=states[-1:] if failed is None else checks.names(failed, "failed"),
            ageing=tuple(
                np.flatnonzero((allowed & ~np.eye(len(states), dtype=bool)).any(1)).tolist()
            ),
            law=law,
            start=start,
            max_sojourn=checks.count(cells, "max_sojourn"),
        )
        shares = patterns.weights / patterns.readings
        loss = _Loss(family, patterns.likelihoods, shares, np.array(1 / patterns.readings))  # type: ignore[arg-type]
        tolerance = max(1e-3 / patterns.readings, 1e-7)
        found = minimise(
            loss,
            family.first_guess(),
            optimizer=optimizer,
            steps=steps,
            tolerance=tolerance,
            progress=progress,
        )
        arguments, values = jax.device_get(_at(family, found.parameters, patterns.likelihoods))
        if not np.isfinite(values).all():
            where = patterns.impossible(DurationModel(**arguments, max_sojourn=cells))
            raise InputError(f"{where} cannot happen with the moves and the max_sojourn allowed")

    arguments = jax.tree.map(lambda x: checks.floats(x, "fit") if eqx.is_array(x) else x, arguments)
    if max_sojourn is None:
        first = arguments["first_sojourn"] if start == "free" else {}
        needed = choose_max_sojourn([*arguments["sojourn"].values(), *first.values()])
        cells = min(cells, max(needed, span + 1))
    first_readings = records.state[np.r_[True, np.diff(records.asset) > 0]]
    initial = np.bincount(first_readings, minlength=len(states)) / len(first_readings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)  # the notes name the cause instead
        model = DurationModel(**arguments, initial=initial, max_sojourn=cells)
    notes = _notes(model, family, records, changes)
    if not found.converged:
        notes.append(f"The fit had not converged after {found.steps} steps.")
    value = float(values @ patterns.weights)
    return Fit(model, value, found.converged, found.steps, _counts(patterns), tuple(notes))


@compiled
def _at(family: Family, parameters: Parameters, likelihoods: np.ndarray) -> tuple[dict, Array]:
    return family.arguments(parameters), given_first_reading(family.model(parameters), likelihoods)


def _allowed(moves: Numbers, size: int) -> np.ndarray:
    """The possible moves at a sojourn's end. A state without any is absorbing."""
    if size < 2:
        raise InputError("the records show only one state, so there is no ageing to learn")
    given = np.triu(np.ones((size, size)), 1) if moves is None else moves
    allowed = (np.asarray(checks.non_negative(given, "moves", [size, size])) > 0) & ~np.eye(
        size, dtype=bool
    )
    return allowed | np.diag(~allowed.any(1))


def _changes(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Counts of successive readings by their two states, and the slices spent from each state."""
    records, size = histories.records, len(histories.records.states)
    linked = np.diff(histories.history) == 0
    before, after = records.state[:-1][linked].astype(int), records.state[1:][linked]
    changes = np.bincount(before * size + after, minlength=size**2).reshape(size, size)
    return changes, np.bincount(before, np.diff(records.time)[linked], size)


def _counts(patterns: Patterns) -> dict[str, int]:
    histories, records = patterns.histories, patterns.histories.records
    return {
        "rows": records.rows,
        "missing": records.missing,
        "repeated": records.repeated,
        "lone_readings": int((histories.sizes == 1).sum()),
        "readings_used": int(histories.sizes[histories.sizes > 1].sum()),
        "assets": len(records.assets),
        "assets_without_reading": records.unread_assets,
        "histories": int(patterns.weights.sum()),
        "rises": histories.rises,
    }


def _notes(
    model: DurationModel, family: Family, records: Records, changes: np.ndarray
) -> list[str]:
    notes = []
    errors = np.asarray(model.truncation_error())
    for k, state in enumerate(model.states):
        left = changes[k].sum() - changes[k, k]
        entered = changes[:, k].sum() - changes[k, k]
        if not (records.state == k).any():
            notes.append(
                f"State {state!r} is never read, so the records say next to nothing about it."
            )
        elif k not in family.ageing:
            continue
        elif left == 0:
            notes.append(
                f"No asset is seen to leave {state!r}: its law is a guess, and may be far too short."
            )
        elif left < _FEW:
            notes.append(
                f"Only {left} assets are seen to leave {state!r}, so its law is uncertain."
            )
        elif entered == 0 and family.start == "free":
            notes.append(
                f"No asset is seen to enter {state!r}: with a free start, its law is a guess."
            )
        if errors[k] > 2e-3:
            notes.append(
                f"max_sojourn cuts short {errors[k] / 2:.1%} of the sojourns in {state!r}."
            )
    return notes
