"""A plant's table of signals or of alarms: a row for each moment, a column for each of them."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError, located
from jaxgdm.io.columns import NO, YES
from jaxgdm.io.tables import MISSING, Source, Table, column_key, describe, key, number
from jaxgdm.supervision.plant import SECONDS, Plant, Readings

_FLAGS = dict.fromkeys([*NO, "off", "ok"], 0.0) | dict.fromkeys([*YES, "on", "alarm"], 1.0)


def read_plant_signals(source: Source, plant: Plant) -> Readings:
    """Read a CSV file or a DataFrame with the plant's signals or, failing those, with its alarms.

    Alarms have a column for each residual: 1, 0, or empty where there is no verdict. Times are
    numbers, or ISO dates such as ``2026-03-01 14:05:00``. One row of alarms needs no time.
    """
    residuals = list(plant.signatures.residuals)
    signals = list(plant.relations.signals) if plant.relations and plant.rules else []
    path = None if isinstance(source, pd.DataFrame) else Path(source)
    with located(describe(source)):
        table = _table(source, plant.time_column, list(dict.fromkeys([*signals, *residuals])))
        times, start = _times(table, plant)
        rows = np.argsort(times, kind="stable")
        for i in np.flatnonzero(np.diff(times[rows]) == 0)[:1]:
            raise table.error(
                rows[i + 1], plant.time_column, f"{table.place(rows[i])} has this time too"
            )
        lacking = [[name for name in names if name not in table] for names in (signals, residuals)]
        if signals and not lacking[0]:
            _refuse_lookalikes(table, signals)
            values = {name: _values(table, name)[rows] for name in signals}
            return Readings(times[rows], signals=values, start=start, path=path)
        if not lacking[1]:
            _refuse_lookalikes(table, residuals)
            alarms = np.stack([table.convert(name, _alarm, float) for name in residuals], -1)
            return Readings(times[rows], alarms=alarms[rows], start=start, path=path)
        of_signals = signals and len(lacking[0]) / len(signals) <= len(lacking[1]) / len(residuals)
        kind, names = ("signal", lacking[0]) if of_signals else ("alarm", lacking[1])
        others = f"; its other columns are {', '.join(table.unused[:30])}" if table.unused else ""
        raise InputError(
            f"the plant needs the {kind}{'s' * (len(names) > 1)} {', '.join(names)}, which it lacks{others}"
        )


def _table(source: Source, time: str, names: list[str]) -> Table:
    try:
        return Table(source, [time], names)
    except InputError as error:
        try:
            lone = Table(source, [], names)
        except (InputError, IndexError):
            raise error from None
        if len(lone) > 1:
            raise
        return lone


def _refuse_lookalikes(table: Table, names: list[str]) -> None:
    """Columns are found whatever their case, so ``p`` must not stand in for a missing ``P``."""
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(column_key(name), name)
        if other != name and np.array_equal(table.texts(name), table.texts(other)):
            raise InputError(f"it needs a column of its own for each of {other} and {name}")


def _values(table: Table, name: str) -> np.ndarray:
    """Numbers; or, for a command, words such as on and off."""
    cells = {key(cell) for cell in pd.unique(table.texts(name))}
    if cells - MISSING and cells <= _FLAGS.keys() | MISSING:
        return table.convert(name, _alarm, float)
    values = table.numbers(name)
    table.require(~np.isinf(values), name, "a signal must be finite")
    if np.isnan(values).all():
        raise InputError(f"the signal {name} has no value at all")
    return values


def _alarm(cell: str) -> float:
    if key(cell) not in _FLAGS.keys() | MISSING:
        raise InputError(f"an alarm is 1, 0 or empty, not {cell!r}")
    return _FLAGS.get(key(cell), np.nan)


def _moment(cell: str) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(cell)
    except ValueError:
        raise InputError(
            f"a time is a number, or a date such as 2026-03-01 14:05:00, not {cell!r}"
        ) from None


def _times(table: Table, plant: Plant) -> tuple[np.ndarray, datetime.datetime | None]:
    column = plant.time_column
    if column not in table:
        return np.zeros(1), None
    try:
        number(table.texts(column)[0])
    except InputError:
        moments = table.convert(column, _moment)
        zoned = np.array([each.tzinfo is not None for each in moments])
        table.require(zoned == zoned[0], column, "all times or none must have a time zone")
        start = min(moments)
        seconds = np.array([(each - start).total_seconds() for each in moments])
        return seconds / SECONDS[plant.time_unit], start
    times = table.numbers(column)
    table.require(np.isfinite(times), column, "a time must be a finite number")
    return times, None
