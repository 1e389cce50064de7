"""A table with one row per asset and time, read into `Records`."""

import dataclasses
import graphlib
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError, located, unknown
from jaxgdm.io.tables import MISSING, Source, Table, describe, key, number
from jaxgdm.learning.records import Coding, Records
from jaxgdm.model import checks

_MOST_STATES = 200


def read_records(
    source: Source,
    *,
    asset: str = "asset",
    time: str = "time",
    state: str = "state",
    states: Iterable[object] | Mapping[str, Iterable[object]] | None = None,
    missing: Iterable[object] = (),
) -> Records:
    """Read inspection records from a CSV file or a DataFrame, in any order of rows.

    Args:
        source: One row per asset and time.
        asset: The column of the assets' names.
        time: The column of the times: whole numbers of slices, such as years.
        state: The column of the readings.
        states: The readings' values, best first; or for each state the values that mean it. By
            default they are put in the order in which the assets pass through them.
        missing: Values that mean no reading, beside an empty cell, ``NA``, ``N``, ``-`` and the
            like.

    >>> table = pd.DataFrame({"asset": ["a", "a", "a"], "time": [1, 2, 4], "state": [9, None, 7]})
    >>> records = read_records(table)
    >>> records.states, records.missing
    (('9', '7'), 1)
    """
    if states is None:
        values = {}
    elif isinstance(states, Mapping):
        values = {str(name): checks.names(each, f"states.{name}") for name, each in states.items()}
    else:
        values = {name: (name,) for name in checks.names(states, "states")}
    return read_coded(source, Coding(asset, time, state, values, checks.names(missing, "missing")))


def read_coded(source: Source, coding: Coding) -> Records:
    """`read_records` with the options in one object."""
    with located(describe(source)):
        table = Table(
            source, checks.names([coding.asset, coding.time, coding.state], "the columns")
        )
        names, times = table.texts(coding.asset), table.numbers(coding.time)
        inferred = not coding.states
        if inferred:
            coding = dataclasses.replace(coding, states=_values_found(table, coding))
        states = _states(table, coding)
        read = states >= 0
        if not read.any():
            raise InputError(f"column {coding.state!r} has no reading")
        table.require(~read | (names != ""), coding.asset, "")
        whole = (times == np.round(times)) & (abs(times) < 2**31)
        table.require(
            ~read | whole, coding.time, "times must be whole numbers of slices, such as years"
        )

        codes, assets = pd.factorize(names[read], sort=True)
        order = np.lexsort((times[read], codes))
        rows, codes = np.flatnonzero(read)[order], codes[order]
        again = np.r_[False, (np.diff(codes) == 0) & (np.diff(times[rows]) == 0)]
        for i in np.flatnonzero(again & (states[rows] != np.roll(states[rows], 1)))[:1]:
            raise InputError(
                f"{table.place(rows[i - 1])} and {table.place(rows[i])} give asset {names[rows[i]]!r} "
                f"two different readings at time {times[rows[i]]:.0f}: keep one"
            )
        records = Records(
            assets=tuple(assets),
            asset=codes[~again],
            time=times[rows[~again]].astype(np.int64),
            state=states[rows[~again]],
            coding=coding,
            last_time=int(times[whole].max()),
            rows=len(table),
            missing=int((~read).sum()),
            repeated=int(again.sum()),
            unread_assets=len(pd.unique(names[names != ""])) - len(assets),
        )
        return _in_ageing_order(records) if inferred else records


def _states(table: Table, coding: Coding) -> np.ndarray:
    """Each row's position among the states, or -1."""
    meanings = dict.fromkeys(map(key, coding.missing), -1)
    for position, (name, values) in enumerate(coding.states.items()):
        for value in values:
            if meanings.setdefault(key(value), position) != position:
                raise InputError(f"the value {value!r} of state {name!r} has another meaning too")
    meanings = dict.fromkeys(MISSING, -1) | meanings

    def meaning(cell: str) -> int:
        if key(cell) not in meanings:
            listed = [value for values in coding.states.values() for value in values]
            raise InputError(f"{unknown('state', cell, listed)} List it as a state or as missing.")
        return meanings[key(cell)]

    return table.convert(coding.state, meaning, np.int16)


def _values_found(table: Table, coding: Coding) -> dict[str, tuple[str, ...]]:
    absent = MISSING | set(map(key, coding.missing))
    found = {key(cell): cell for cell in sorted(pd.unique(table.texts(coding.state)), reverse=True)}
    cells = [cell for spelling, cell in found.items() if spelling not in absent]
    if len(cells) > _MOST_STATES:
        raise InputError(
            f"column {coding.state!r} has {len(cells):,} values, too many to be states"
        )
    if (numbers := _as_numbers(cells)) is not None:
        cells = [f"{value:.15g}" for value in numbers]
    return {cell: (cell,) for cell in cells}


def _as_numbers(cells: Iterable[str]) -> np.ndarray | None:
    try:
        return np.array([number(cell) for cell in cells])
    except InputError:
        return None


def _in_ageing_order(records: Records) -> Records:
    """Order the states as the assets pass through them, if that leaves no doubt."""
    size, linked = len(records.states), np.diff(records.asset) == 0
    moves = np.zeros((size, size))
    np.add.at(moves, (records.state[:-1][linked], records.state[1:][linked]), 1)
    doubt = InputError(
        "the order of the states cannot be told from the records: list the states, best first"
    )
    if (numbers := _as_numbers(records.states)) is not None:
        order = np.argsort(numbers)
        up, down = (np.triu(each[np.ix_(order, order)], 1).sum() for each in (moves, moves.T))
        if size > 1 and max(up, down) <= 1.5 * min(up, down):
            raise doubt
        order = order if up > down else order[::-1]
    else:
        earlier = {k: np.flatnonzero(moves[:, k] > moves[k]).tolist() for k in range(size)}
        try:
            order = np.array(list(graphlib.TopologicalSorter(earlier).static_order()))
        except graphlib.CycleError:
            raise doubt from None
        if (moves[order[:-1], order[1:]] <= moves[order[1:], order[:-1]]).any():
            raise doubt
    states = {records.states[k]: records.coding.states[records.states[k]] for k in order}
    coding = dataclasses.replace(records.coding, states=states)
    return dataclasses.replace(
        records, state=np.argsort(order)[records.state].astype(np.int16), coding=coding
    )
