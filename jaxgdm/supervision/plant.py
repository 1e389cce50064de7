"""A supervised plant, and the way from its signals to its alarms."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxgdm import limits
from jaxgdm.errors import InputError, located
from jaxgdm.model.laws import Law
from jaxgdm.model.structures import Structure
from jaxgdm.supervision import alarms
from jaxgdm.supervision.bondgraph import BondGraph
from jaxgdm.supervision.diagnosis import Group
from jaxgdm.supervision.lifetimes import LifetimePosterior
from jaxgdm.supervision.relations import Relations
from jaxgdm.supervision.signatures import Signatures

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
SECONDS |= {"month": 2_629_800, "year": 31_557_600}
TESTS = {
    "threshold": alarms.threshold_test,
    "cusum": alarms.cusum_test,
    "wald": alarms.wald_test,
    "glr": alarms.glr_test,
}
_GAP = 5  # usual steps between samples, beyond which no derivative is trusted


class Costs(NamedTuple):
    """Of a repair, of leaving a fault, and the cap on the risk of one. Each may be unknown."""

    repair: float | None = None
    failure: float | None = None
    risk_cap: float | None = None


class Component(NamedTuple):
    """Its lifetime, the plant's age when it was new, and its costs.

    If it gave its failures, ``lifetime`` is the median of their ``posterior``.
    """

    lifetime: Law
    installed: float
    costs: Costs
    label: str
    posterior: LifetimePosterior | None = None


class AlarmRule(NamedTuple):
    """The test of a residual, its settings, and how long an alarm stays on."""

    test: str
    settings: Mapping[str, float]
    hold: float


@dataclass(frozen=True, eq=False)
class Readings:
    """A table of signals or of alarms, in the order of time.

    Attributes:
        times: In the plant's unit of time.
        signals: ``[sample]`` by name, if it is a table of signals.
        alarms: ``[sample, residual]``, if it is one of alarms.
        start: The moment of time 0, if the table has dates.
        path: The file.
    """

    times: np.ndarray
    signals: Mapping[str, np.ndarray] | None = None
    alarms: np.ndarray | None = None
    start: datetime.datetime | None = None
    path: Path | None = None


class Monitoring(NamedTuple):
    """By slice: when it ends, each residual's mean if there were signals, and each alarm."""

    times: np.ndarray
    residuals: np.ndarray | None
    alarms: np.ndarray


@dataclass(frozen=True, eq=False)
class Plant:
    """What `read_plant` makes of a plant file, whose keys explain most of these."""

    title: str
    path: Path
    inputs: tuple[Path, ...]
    components: Mapping[str, Component]
    signatures: Signatures
    relations: Relations | None
    rules: Mapping[str, AlarmRule]
    false_alarm: np.ndarray
    missed: np.ndarray
    structure: Structure
    costs: Costs
    age: float | None
    unit: str = "hour"
    time_column: str = "time"
    time_unit: str = "second"
    date_format: str | None = None
    window: float | None = None
    interest: float = 0
    date: datetime.date | None = None
    groups: Mapping[str, tuple[Group, Costs]] = field(default_factory=dict)
    bond_graph: BondGraph | None = None

    def monitor(self, readings: Readings) -> Monitoring:
        """The alarms of each slice. From signals, a slice is a window over which residuals are averaged."""
        if readings.alarms is not None:
            return Monitoring(readings.times, None, readings.alarms)
        if lacking := [name for name in self.signatures.residuals if name not in self.rules]:
            raise InputError(
                f"the plant has no formula and test for {', '.join(lacking)}: give alarms"
            )
        # A derivative is the small difference of two signals over that of two times.
        with jax.enable_x64(True):
            return self._from_signals(readings)

    def _from_signals(self, readings: Readings) -> Monitoring:
        assert self.relations is not None and readings.signals is not None
        cells = len(readings.times) * len(self.rules)
        limits.within(cells, limits.TABLE_CELLS, "the number of rows times that of residuals")
        elapsed = np.asarray(readings.times - readings.times[0], float)
        residuals = np.array(self.relations(readings.signals, elapsed))
        times, means = _windows(readings.times, residuals, self.window)
        columns = []
        for j, (name, rule) in enumerate(self.rules.items()):
            with located(name):
                found = TESTS[rule.test](means[..., j : j + 1], **rule.settings).alarms  # type: ignore[operator]
                columns.append(alarms.hold_alarms(found, times - times[0], hold=rule.hold))
        return Monitoring(times, means, np.concatenate(columns, -1))


def _windows(
    times: np.ndarray, residuals: np.ndarray, window: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The last time and the means of each window; NaN where under half of its samples count."""
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) else 1.0
    gaps = steps > _GAP * usual
    counted = np.isfinite(residuals) & ~(np.r_[gaps, False] | np.r_[False, gaps])[:, None]
    if window is None:
        return times, np.where(counted, residuals, np.nan)
    slices = np.floor((times - times[0]) / window + 1e-9)
    starts = np.flatnonzero(np.r_[True, np.diff(slices) > 0])
    counts = np.add.reduceat(counted.astype(int), starts, -2)
    sums = np.add.reduceat(np.where(counted, residuals, 0), starts, -2)
    enough = counts >= max(1, window / usual / 2)
    return times[np.r_[starts[1:], len(times)] - 1], np.where(
        enough, sums / np.maximum(counts, 1), np.nan
    )
