"""Where each asset of some records stands, and how long it has left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgdm.errors import InputError
from jaxgdm.inference.filtering import belief
from jaxgdm.inference.remaining import life_from
from jaxgdm.kernels.numerics import compiled
from jaxgdm.learning.records import Records, as_likelihoods
from jaxgdm.learning.scoring import from_any_state, histories_under
from jaxgdm.model import checks
from jaxgdm.model.base import Belief, Model

_BATCH = 2048
_LIFE_HORIZON = 1000
_LEVELS = {"life_low": 0.05, "life_median": 0.5, "life_high": 0.95}


class Outlook(NamedTuple):
    """The table of `predict`, the average belief and, if kept, that of each distinct history."""

    table: pd.DataFrame
    average: Belief
    beliefs: Belief | None
    history_of_asset: np.ndarray


def predict(
    model: Model, records: Records, *, within: int = 10, horizon: int = _LIFE_HORIZON
) -> pd.DataFrame:
    """A row for each asset with a reading, most at risk first, as of the records' last time.

    The columns are ``asset``, ``last_time``, ``last_state``, ``p_STATE`` for each state, ``risk``
    (the chance of having failed ``within`` so many slices without maintenance), ``life_low``,
    ``life_median`` and ``life_high`` (the 5, 50 and 95 % points of the remaining life; inf beyond
    ``horizon``), and ``status``. An asset is judged on its readings since its last rise.
    """
    table = outlook(model, records, within=within, horizon=horizon).table
    return by_risk(table)


def by_risk(table: pd.DataFrame) -> pd.DataFrame:
    """The most urgent first."""
    if "risk" not in table:
        return table
    order = (
        table.round({"risk": 9}).sort_values(["risk", "life_high"], ascending=[False, True]).index
    )
    return table.loc[order].reset_index(drop=True)


@compiled
def _look(
    model: Model, likelihoods: np.ndarray, lengths: np.ndarray, within: int, horizon: int
) -> tuple:
    now = belief(from_any_state(model), likelihoods, lengths=lengths)
    columns = {f"p_{state}": now.probabilities[:, k] for k, state in enumerate(model.states)}
    if model.failed:
        life = life_from(model, now, max(within, horizon))
        columns["risk"] = jnp.minimum(life.probabilities[:, : within + 1].sum(1), 1)
        columns |= {name: life.quantile(level) for name, level in _LEVELS.items()}
    return now, tuple(columns.values())


def outlook(
    model: Model,
    records: Records,
    *,
    within: int,
    horizon: int = _LIFE_HORIZON,
    keep_beliefs: bool = False,
) -> Outlook:
    """Carry each asset's belief forward to the last time in the records."""
    within, horizon = checks.count(within, "within", least=0), checks.count(horizon, "horizon")
    histories = histories_under(model, records)
    lengths = records.last_time - records.time[histories.first[histories.latest]] + 1
    keyed = np.c_[lengths, histories.grid(histories.latest, int(lengths.max()))]
    distinct, inverse, counts = np.unique(keyed, axis=0, return_inverse=True, return_counts=True)

    size = min(_BATCH, len(distinct))
    parts, beliefs, total = [], [], 0
    for first in range(0, len(distinct), size):
        rows = np.arange(first, first + size)
        batch = distinct[np.minimum(rows, len(distinct) - 1)]
        likelihoods = as_likelihoods(batch[:, 1:], len(model.states))
        now, columns = jax.device_get(_look(model, likelihoods, batch[:, 0], within, horizon))
        real = rows[rows < len(distinct)]
        total = total + np.tensordot(
            counts[real].astype(now.joint.dtype), now.joint[: len(real)], 1
        )
        parts.append(np.c_[np.stack(columns, 1), now.log_likelihood][: len(real)])
        beliefs += [now] if keep_beliefs else []
    values = np.concatenate(parts)[inverse]
    possible = values[:, -1] > -np.inf
    if not possible.any():
        raise InputError("the model rules out the history of every asset in the records")

    last = np.r_[np.diff(records.asset) > 0, True]
    names = [f"p_{state}" for state in model.states] + (["risk", *_LEVELS] if model.failed else [])
    failed = model._failed_mask[records.state[last]]
    table = pd.DataFrame(
        {"asset": records.assets, "last_time": records.time[last]}
        | {"last_state": np.array(records.states)[records.state[last]]}
        | dict(zip(names, np.where(possible, values[:, :-1].T, np.nan), strict=True))
        | {"status": np.select([~possible, failed], ["impossible history", "failed"], "in service")}
    )
    average = Belief(
        jnp.asarray(total / np.sum(total)), jnp.zeros(()), jnp.int32(lengths.max()), model.states
    )
    kept = (
        jax.tree.map(lambda *x: jnp.concatenate(x)[: len(distinct)], *beliefs) if beliefs else None
    )
    return Outlook(table, average, kept, inverse)
