"""How long each asset has left, given its readings."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgdm.inference.filtering import belief
from jaxgdm.inference.reliability import first_failure
from jaxgdm.kernels.forward import Kernel
from jaxgdm.kernels.numerics import broadcasting, compiled
from jaxgdm.model import checks
from jaxgdm.model.actions import Interventions
from jaxgdm.model.base import Belief, Model
from jaxgdm.model.checks import Numbers


class RemainingLife(eqx.Module):
    """The law of the time to the next failure, without further maintenance.

    Attributes:
        probabilities: P(first failed ``h`` slices after the last), ``h = 0`` if failed by then.
        beyond: P(no failure within the horizon).
        possible: Whether the model allows the asset's history. If not, the rest is 0.
    """

    probabilities: Float[Array, "*asset 1+horizon"]
    beyond: Float[Array, "*asset"]
    possible: Bool[Array, "*asset"]

    @broadcasting
    def quantile(self, level: Numbers) -> Float[Array, "*asset"]:
        """The fewest slices within which it fails with this chance.

        It is inf if that lies beyond the horizon, and NaN for an impossible history.
        """
        level = checks.fractions(level, "level")
        short = (self.probabilities.cumsum(-1) < level[..., None]).sum(-1)
        within = jnp.where(short < self.probabilities.shape[-1], short, jnp.inf)
        return jnp.where(self.possible, within, jnp.nan)


def remaining_life(
    model: Model,
    likelihoods: Numbers,
    *,
    horizon: int,
    lengths: Numbers = None,
    actions: Interventions | None = None,
    kernel: Kernel = "auto",
) -> RemainingLife:
    """The exact law of each asset's remaining life, up to ``horizon`` slices after its last.

    The other arguments are as for `belief`.
    """
    horizon = checks.count(horizon, "horizon", least=0)
    now = belief(model, likelihoods, lengths=lengths, actions=actions, kernel=kernel)
    return life_from(model, now, horizon, kernel)


@compiled
def life_from(model: Model, now: Belief, horizon: int, kernel: Kernel = "auto") -> RemainingLife:
    """`remaining_life`, from a belief."""
    failing, lasting, _ = first_failure(model.starting_from(now), horizon + 1, None, kernel)
    return RemainingLife(failing, lasting[..., -1], now.log_likelihood > -jnp.inf)
