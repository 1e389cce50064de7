"""Lifetimes with censoring and late entry, and their likelihood in continuous time."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgdm.errors import InputError
from jaxgdm.kernels.compiling import compiled
from jaxgdm.kernels.numerics import log
from jaxgdm.learning.evidence import Rows, check_step, terms_of
from jaxgdm.learning.records import Coding, Records
from jaxgdm.learning.steps import length_of
from jaxgdm.model.base import Model
from jaxgdm.model.covariates import Covariate, features_of, shifted
from jaxgdm.model.duration import DurationModel
from jaxgdm.model.fitted import FittedModel
from jaxgdm.model.laws import Law, log_survival


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """A row for each unit, with ages in the table's unit. `read_lifetimes` makes them.

    Attributes:
        assets: Their names, or their places in the table.
        lower: The greatest age at which each is known to have worked.
        upper: The age by which it had failed: ``lower`` if that was seen, and inf for a survivor.
        entry: The age from which it was watched. Units that failed sooner left no row.
        weight: How many units the row stands for.
        coding: How the table spelt them.
        covariates: As in `Records`.
    """

    assets: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    coding: Coding
    covariates: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the working state and of the failed one."""
        return tuple(self.coding.states)

    @property
    def _step(self) -> float:
        return length_of(self.coding.step or 1)

    def _spans(self, covariates: Sequence[Covariate]) -> "Spans":
        ages = (each / self._step for each in (self.entry, self.lower, self.upper))
        features = features_of(covariates, self.covariates) if covariates else None
        return Spans(*ages, features)  # type: ignore[call-arg]

    def _take(self, rows: np.ndarray) -> "Lifetimes":
        columns = {
            name: getattr(self, name)[rows] for name in ("lower", "upper", "entry", "weight")
        }
        return dataclasses.replace(
            self,
            assets=tuple(np.array(self.assets, object)[rows]),
            covariates={name: values[rows] for name, values in self.covariates.items()},
            **columns,
        )

    def _survivors(self) -> "Lifetimes":
        return self._take(np.isinf(self.upper) & (self.weight > 0))

    def as_records(self) -> Records:
        """Where the units stand at time 0, for `predict`: a survivor has worked since it was new."""
        failed = np.isfinite(self.upper)
        ages = np.where(failed, 0, np.floor(self.lower / self._step + 0.5)).astype(np.int64)
        asset = np.repeat(np.arange(len(ages)), 1 + (ages > 0))
        return Records(
            assets=self.assets,
            asset=asset,
            time=np.where(np.r_[np.diff(asset) == 0, False], -ages[asset], 0),
            state=failed[asset].astype(np.int16),
            coding=dataclasses.replace(self.coding, timed=()),
            last_time=0,
            rows=len(ages),
            covariates={name: values[asset] for name, values in self.covariates.items()},
        )


class Spans(Rows):
    """`Lifetimes` as arrays, in slices."""

    entry: Float[Array, " row"]
    lower: Float[Array, " row"]
    upper: Float[Array, " row"]
    features: Float[Array, "row feature"] | None

    def log_likelihoods(self, law: Law, ratios: Array | float) -> Array:
        """Given survival to the entry, under ``ratios`` times the hazard of the law or laws."""
        exact, survived = self.lower == self.upper, jnp.isinf(self.upper)
        ages = jnp.stack([self.entry, self.lower, jnp.where(survived, 0, self.upper)], -1)
        logs, slopes = jax.jvp(lambda at: log_survival(law, at), (ages,), (jnp.ones_like(ages),))
        entered, lower, upper = ratios * logs.T
        within = -jnp.expm1(jnp.where(exact | survived, -1, upper - lower))
        ending = jnp.where(exact, -ratios * slopes[:, 1], within)
        return lower - entered + log(jnp.where(survived, 1, ending))


@compiled
def _under(model: DurationModel, spans: Spans) -> Array:
    assert isinstance(model.sojourn, Mapping)
    law = model.sojourn[model.states[0]]
    if isinstance(model, FittedModel) and model.effects and spans.features is not None:
        ratios = shifted(model.transition, model.effects._of(spans.features))[0][:, 0]
        return spans.log_likelihoods(law, ratios)
    return spans.log_likelihoods(law, 1.0)


def lifetime_log_likelihoods(model: Model, lifetimes: Lifetimes) -> np.ndarray:
    """Each row's, with densities per unit of the table's time."""
    laws = model.sojourn if isinstance(model, DurationModel) else None
    if len(model.states) != 2 or not isinstance(laws, Mapping) or model.states[0] not in laws:
        raise InputError("lifetimes need a model of two states, with a law for the first")
    assert isinstance(model, DurationModel)
    check_step(model, lifetimes.coding.step)
    values = np.asarray(
        _under(model, lifetimes._spans(terms_of(model).get("covariates", ()))), float
    )
    return values - (lifetimes.lower == lifetimes.upper) * np.log(lifetimes._step)
