"""A duration model as free numbers, for an optimiser to move."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgdm.model.duration import DurationModel, Stationary
from jaxgdm.model.laws import Gamma, Geometric, Law, LogNormal, Weibull

# Each family from a typical sojourn and a shape, where a shape of 1 is about memoryless.
FAMILIES: dict[str, Callable[[Array, Array], Law]] = {
    "weibull": Weibull,
    "gamma": lambda typical, shape: Gamma(typical / shape, shape),
    "lognormal": lambda typical, shape: LogNormal(typical, 1 / shape),
    "geometric": lambda typical, _: Geometric(-jnp.expm1(-1 / typical)),
}
STARTS = ("learnt", "stationary", "new", "free")

# Priors so weak that they matter only where the data says nothing, and there keep numbers finite.
_PSEUDO_COUNT = 0.1
_SPREADS = np.array([3.0, 1.5])  # of the logs of a law's typical sojourn and of its shape


class Parameters(NamedTuple):
    """All zeros is the first guess."""

    moves: Float[Array, "state state"]
    laws: Float[Array, "state 2"]
    first_laws: Float[Array, "state 2"]
    decays: Float[Array, " state"]


def _growth(parameters: Parameters) -> Array:
    """How fast entries into each state grew, per typical sojourn.

    It is never negative: the oldest ages would then win, and they exist only by ``max_sojourn``.
    """
    return (1 + parameters.decays) ** 2


class Family(eqx.Module):
    """The models among which a fit chooses.

    Attributes:
        allowed: The moves that can happen. The others keep a probability of exactly 0.
        move_guess: The log of a first guess at their probabilities.
        sojourn_guess: A first guess at each state's mean sojourn.
        ageing: The states that can be left, which are those that get a law.
    """

    allowed: Bool[Array, "state state"]
    move_guess: Float[Array, "state state"]
    sojourn_guess: Float[Array, " state"]
    states: tuple[str, ...] = eqx.field(static=True)
    failed: tuple[str, ...] = eqx.field(static=True)
    ageing: tuple[int, ...] = eqx.field(static=True)
    law: str = eqx.field(static=True)
    start: str = eqx.field(static=True)
    max_sojourn: int = eqx.field(static=True)

    def first_guess(self) -> Parameters:
        """Where a search starts."""
        size = len(self.states)
        return Parameters(*(np.zeros(s) for s in ((size, size), (size, 2), (size, 2), size)))  # type: ignore[arg-type]

    def _log_transition(self, parameters: Parameters) -> Array:
        return jax.nn.log_softmax(jnp.where(self.allowed, self.move_guess + parameters.moves, -1e4))

    def _laws(self, numbers: Array) -> dict[str, Law]:
        typical, shape = self.sojourn_guess * jnp.exp(numbers[:, 0]), jnp.exp(numbers[:, 1])
        return {self.states[k]: FAMILIES[self.law](typical[k], shape[k]) for k in self.ageing}

    def arguments(self, parameters: Parameters) -> dict:
        """Those of `DurationModel`, but for ``initial`` and ``max_sojourn``."""
        first: object = {"stationary": "stationary", "new": None}.get(self.start)
        if self.start == "learnt":
            first = Stationary(jnp.exp(-_growth(parameters) / self.sojourn_guess))
        elif self.start == "free":
            first = self._laws(parameters.first_laws)
        return {
            "states": self.states,
            "failed": self.failed,
            "transition": jnp.exp(self._log_transition(parameters)),
            "sojourn": self._laws(parameters.laws),
            "first_sojourn": first,
        }

    def model(self, parameters: Parameters) -> DurationModel:
        """The model at these numbers."""
        return DurationModel(**self.arguments(parameters), max_sojourn=self.max_sojourn)

    def log_prior(self, parameters: Parameters) -> Array:
        """Up to a constant."""
        moves = jnp.where(self.allowed, self._log_transition(parameters), 0).sum()
        scaled = (
            parameters.laws / _SPREADS,
            parameters.first_laws / _SPREADS,
        )
        # A state that is never entered can hardly tell its law from its decay. This holds it at the
        # stationary start, and its heavy tail lets go where the data objects.
        apart = 1.5 * jnp.log1p(4 * _growth(parameters)).sum()
        return _PSEUDO_COUNT * moves - apart - sum((part**2).sum() for part in scaled) / 2
