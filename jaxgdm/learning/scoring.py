"""How well a model predicts records."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgdm.errors import InputError
from jaxgdm.inference import filtering
from jaxgdm.learning.records import Histories, Records, as_likelihoods
from jaxgdm.model.base import Model, chain_of
from jaxgdm.model.duration import DurationModel


def from_any_state(model: Model) -> Model:
    """The model with all first states equally likely, since a history's first reading is a given."""

    def uniform(part: object) -> object:
        if not isinstance(part, DurationModel):
            return part
        chances = jnp.full(len(part.states), 1 / len(part.states), part.initial.dtype)
        return eqx.tree_at(lambda m: m.initial, part, chances)

    return jax.tree.map(uniform, model, is_leaf=lambda part: isinstance(part, DurationModel))


def histories_under(model: Model, records: Records) -> Histories:
    """The records, cut at the rises that the model does not allow."""
    if records.states != model.states:
        raise InputError(f"the records have the states {records.states}, the model {model.states}")
    size, moves = len(model.states), np.asarray(chain_of(model).transition)
    return Histories(
        records, moves.reshape(-1, model._modes, size, model._modes, size).max((0, 1, 3))
    )


class Patterns:
    """The distinct histories that have more than one reading, and how often each occurs."""

    def __init__(self, histories: Histories) -> None:
        self.histories = histories
        chosen = np.flatnonzero(histories.sizes > 1)
        if not len(chosen):
            raise InputError("no asset has two readings without a rise between them")
        grid = histories.grid(chosen)
        rows = grid.view(np.dtype((np.void, grid.strides[0]))).ravel()
        _, example, self.weights = np.unique(rows, return_index=True, return_counts=True)
        self.grid, self._examples = grid[example], chosen[example]
        self.likelihoods = as_likelihoods(self.grid, len(histories.records.states))
        self.readings = int((histories.sizes - 1).sum())

    def impossible(self, model: Model) -> str | None:
        """Where the model first rules a history out, if it does."""
        posterior = filtering.filter(from_any_state(model), self.likelihoods)
        ruled_out = np.argwhere(np.asarray(posterior.probabilities).sum(-1) == 0)
        if not len(ruled_out):
            return None
        row, column = ruled_out[0]
        state = model.states[self.grid[row, column]]
        return f"the reading {state!r} of {self.histories.place(self._examples[row], column)}"


def given_first_reading(model: Model, likelihoods: Array | np.ndarray) -> Array:
    """The log-likelihood of each history of exact readings, given its first."""
    return filtering.log_likelihood(from_any_state(model), likelihoods) + np.log(len(model.states))


@dataclass(frozen=True)
class Score:
    """A model's loss on records.

    Attributes:
        log_loss: The mean of -log P(reading | the asset's earlier readings); inf if one is
            impossible.
        readings: How many were scored. The first of each history is not.
        rises: How often a rise started a new history.
        impossible: The first reading that the model rules out, if any.
    """

    log_loss: float
    readings: int
    rises: int
    impossible: str | None


def score(model: Model, records: Records) -> Score:
    """Score a model, best on records that it was not learnt from. Lower is better."""
    patterns = Patterns(histories_under(model, records))
    values = np.asarray(given_first_reading(model, patterns.likelihoods), float)
    impossible = None if np.isfinite(values).all() else patterns.impossible(model)
    loss = float(-values @ patterns.weights / patterns.readings)
    return Score(loss, patterns.readings, patterns.histories.rises, impossible)
