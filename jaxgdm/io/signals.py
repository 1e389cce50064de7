"""A table with one row per asset and time and a column per sensor, read into `Signals`."""

import dataclasses
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError, located
from jaxgdm.io.columns import read_flags
from jaxgdm.io.tables import Source, Table, describe, key
from jaxgdm.io.times import read_times
from jaxgdm.learning.records import Coding
from jaxgdm.learning.steps import Step, checked_step, choose_step, slices_of
from jaxgdm.model import checks
from jaxgdm.prognosis.signals import Signals


def read_signals(
    source: Source,
    *,
    sensors: Iterable[str],
    asset: str = "asset",
    time: str = "time",
    event: str | None = None,
    missing: Iterable[object] = (),
    step: Step | None = None,
    date_format: str | None = None,
) -> Signals:
    """Read sensors' signals from a CSV file or a DataFrame, in any order of rows.

    ``sensors`` names their columns, and ``event`` the one that has 1 in the row of a failure.
    Signals that fall in one slice are averaged. The rest is as for `read_records`.
    """
    absent = checks.names(missing, "missing")
    coding = Coding(asset, time, missing=absent, event=event, step=step, date_format=date_format)
    return signals_coded(source, coding, sensors)


def signals_coded(
    source: Source, coding: Coding, sensors: Iterable[str], *, need_event: bool = True
) -> Signals:
    """`read_signals` with the options in one object. Assets in service may lack the event column."""
    sensors = checks.names(sensors, "sensors")
    checks.count(len(sensors), "the number of sensors")
    columns = checks.names(
        [coding.asset, coding.time, *sensors, *filter(None, [coding.event])], "the columns"
    )
    with located(describe(source)):
        table = Table(source, columns if need_event else columns[: 2 + len(sensors)], columns)
        if coding.event and coding.event not in table:
            warnings.warn(
                f"there is no column {coding.event!r}, so no asset counts as failed", stacklevel=2
            )
            coding = dataclasses.replace(coding, event=None)
        names = table.names(coding.asset)
        times, dates = read_times(table, coding.time, coding.date_format, coding.step)
        values = np.stack([_signal(table, name, coding.missing) for name in sensors], 1)
        failure = read_flags(table, coding.event) if coding.event else np.zeros(len(table), bool)
        silent = np.isnan(values).all(1)
        if silent.all():
            raise InputError("no sensor's column has a number")
        table.require(silent & ~failure | (names != ""), coding.asset, "")
        table.require(silent & ~failure | np.isfinite(times), coding.time, "a time must be finite")

        # A row without a signal still says that its asset was running.
        known = pd.Series(names).isin(set(names[~silent | failure])).to_numpy() & np.isfinite(times)
        codes, assets = pd.factorize(names[known], sort=True)
        order = np.lexsort((times[known], codes))
        rows, codes = np.flatnonzero(known)[order], codes[order]
        again = np.r_[False, (np.diff(codes) == 0) & (np.diff(times[rows]) == 0)]
        cells = np.nan_to_num(np.c_[values, failure][rows], nan=np.inf)
        for i in np.flatnonzero(again & (cells != np.roll(cells, 1, 0)).any(1))[:1]:
            raise InputError(
                f"{table.place(rows[i - 1])} and {table.place(rows[i])} give asset {names[rows[i]]!r} "
                f"different signals at time {table.texts(coding.time)[rows[i]]}: keep one"
            )
        still_failed = np.r_[False, (np.diff(codes) == 0) & failure[rows][1:] & failure[rows][:-1]]
        rows, codes = rows[~again & ~still_failed], codes[~again & ~still_failed]

        step = (
            checked_step(coding.step)
            if coding.step
            else choose_step(times[rows], codes, dates=dates)
        )
        if dates != isinstance(step, str):
            raise InputError(
                f"the times are {'dates' if dates else 'numbers'}, and the step is {step}"
            )
        slices = slices_of(np.where(known, times, 0), step)
        table.require(
            abs(slices) < 2**31, coding.time, f"with a step of {step}, a time must be smaller"
        )
    by_slice = (
        pd.DataFrame(np.c_[values, failure][rows]).groupby([codes, slices[rows].astype(int)]).mean()
    )
    return Signals(
        names=sensors,
        assets=tuple(assets),
        asset=by_slice.index.get_level_values(0).to_numpy(),
        time=by_slice.index.get_level_values(1).to_numpy(),
        values=by_slice.to_numpy()[:, :-1],
        failure=by_slice.to_numpy()[:, -1] > 0 if coding.event else None,
        coding=dataclasses.replace(coding, step=step),
        rows=len(table),
        missing=int(silent.sum()),
        repeated=int((again | still_failed).sum()),
        unread=tuple(sorted(set(names) - set(assets) - {""})),
    )


def _signal(table: Table, column: str, missing: tuple[str, ...]) -> np.ndarray:
    values = table.numbers(column)
    if absent := set(map(key, missing)):
        values[table.convert(column, lambda cell: key(cell) in absent, bool)] = np.nan
    table.require(~np.isinf(values), column, "a signal must be finite")
    return values
