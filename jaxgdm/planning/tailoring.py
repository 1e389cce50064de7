"""Periods for each asset, or for each group of assets, in place of one common policy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgdm.errors import located
from jaxgdm.io.study import Study
from jaxgdm.io.tables import Table, key
from jaxgdm.maintenance.asset import Asset
from jaxgdm.model.base import Belief
from jaxgdm.optimization.search import Optimum, optimize
from jaxgdm.planning.situation import Situation, Stages

PER_ASSET = "asset"


class Tailored(NamedTuple):
    """Costs are per asset and slice, over all assets. ``table`` has a row for each asset or group."""

    per: str
    table: pd.DataFrame
    mean_cost: float
    saving: float

    def summary(self) -> dict[str, Any]:
        """The figures without the table."""
        counts = {"groups": len(self.table), "outside_limits": int((~self.table["feasible"]).sum())}
        return {"per": self.per, "mean_cost": self.mean_cost, "saving": self.saving} | counts


def groups_of(study: Study) -> np.ndarray | None:
    """The name of each asset's group, if the study tailors its periods."""
    per, records = study._search.per, study.records
    if per is None or records is None:
        return None
    if per == PER_ASSET:
        return np.array(records.assets, object)
    with located(study.inputs[-1]):
        table = Table(study.inputs[-1], [records.coding.asset, per])
        rows = pd.DataFrame({"asset": table.names(records.coding.asset), "group": table.texts(per)})
        rows["key"] = table.convert(per, key)
        filled = rows[rows["group"] != ""].drop_duplicates(["asset", "key"])
        for row in filled.index[filled["asset"].duplicated()][:1]:
            raise table.error(
                row, per, f"asset {rows['asset'][row]!r} is in another group in an earlier row"
            )
        spelt = filled.groupby("key")["group"].transform("first").set_axis(filled["asset"])
        for name in [name for name in records.assets if name not in spelt.index][:1]:
            raise table.error(
                int((rows["asset"] == name).argmax()), per, f"asset {name!r} has no group"
            )
    return spelt[list(records.assets)].to_numpy(object)


def _by_group(situation: Situation, members: np.ndarray) -> tuple[Asset, np.ndarray]:
    """An asset for each distinct average belief, and the one of each group."""
    assert situation.new is not None
    beliefs = jax.device_get(situation.each_asset().model.belief)  # type: ignore[attr-defined]
    joint = np.broadcast_to(beliefs.joint, (len(members), *beliefs.joint.shape[-2:]))
    totals = np.zeros((members.max() + 1, *joint.shape[1:]), joint.dtype)
    np.add.at(totals, members, joint)
    distinct, which = np.unique(
        totals / totals.sum((1, 2), keepdims=True), axis=0, return_inverse=True
    )
    zero, latest = np.zeros((), joint.dtype), np.max(beliefs.slices)
    average = Belief(jnp.asarray(distinct), jnp.asarray(zero), jnp.asarray(latest), beliefs.states)
    return situation.new.starting_from(average), which.ravel()


def tailor(situation: Situation, groups: np.ndarray, common: Optimum, stages: Stages) -> Tailored:
    """Search the periods again for each group. Each must then meet the limits by itself."""
    study = situation.study
    assert situation.outlook is not None
    possible = (situation.outlook.table["status"] != "impossible history").to_numpy()
    members, names = pd.factorize(groups[possible])
    subject, which = _by_group(situation, members)
    with located(f"{study.path}: optimize"):
        found = optimize(
            subject,
            common.policy,
            **study._terms,
            periods=study.periods,
            offsets=study._search.offsets,
            limits=study.limits,
            progress=stages(f"Searching for the best periods of each {study._search.per}"),
        )

    def each(values: Any) -> np.ndarray:
        return np.broadcast_to(values, which.max() + 1)[which]

    def spelt(periods: Any) -> list[int | str]:
        return [int(period) if period < np.inf else "never" for period in each(periods)]

    sizes, cost = np.bincount(members), each(found.mean_cost)
    columns: dict[str, Any] = (
        {"asset": names} if study._search.per == PER_ASSET else {"group": names, "assets": sizes}
    )
    columns |= {f"{name} period": spelt(found.policy.periods[name]) for name in study.periods}
    columns |= {f"{name} offset": spelt(offset) for name, offset in found.policy.offsets.items()}
    columns |= {"mean_cost": cost, "saving": each(found.given.mean_cost) - cost}
    table = pd.DataFrame(columns | {"feasible": each(found.feasible)})
    mean_cost, saving = (
        float(np.average(table[name], weights=sizes)) for name in ("mean_cost", "saving")
    )
    table = table.sort_values("saving", ascending=False, kind="stable", ignore_index=True)
    return Tailored(str(study._search.per), table, mean_cost, saving)
