"""Inspection records, and the histories that they break into."""

from dataclasses import dataclass, field

import numpy as np

from jaxgdm.errors import InputError

LONGEST_HISTORY = 50_000


@dataclass(frozen=True)
class Coding:
    """How a table spells its records. A model remembers it, so later tables read the same way.

    Attributes:
        asset: The column of the assets' names.
        time: The column of the times.
        state: The column of the readings.
        states: For each state, best first, the values that mean it.
        missing: Values that mean no reading, beside the usual spellings.
    """

    asset: str = "asset"
    time: str = "time"
    state: str = "state"
    states: dict[str, tuple[str, ...]] = field(default_factory=dict)
    missing: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Records:
    """Readings of the assets' states, sorted by asset and time. `read_records` makes them.

    Attributes:
        assets: The names of those that have a reading.
        asset: Each reading's position in ``assets``.
        time: Each reading's time, in slices.
        state: Each reading's position in ``states``.
        coding: How the table spelt them.
        last_time: The latest time in the table, with or without a reading.
        rows: How many rows the table had.
        missing: Rows without a reading.
        repeated: Rows left out because they repeat another.
        unread_assets: Assets left out because they have no reading at all.
    """

    assets: tuple[str, ...]
    asset: np.ndarray
    time: np.ndarray
    state: np.ndarray
    coding: Coding
    last_time: int
    rows: int
    missing: int = 0
    repeated: int = 0
    unread_assets: int = 0

    @property
    def states(self) -> tuple[str, ...]:
        """Their names, best first."""
        return tuple(self.coding.states)


def reachable(moves: np.ndarray) -> np.ndarray:
    """Which states can follow which, after any number of moves."""
    reach = (moves > 0) | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    return reach


class Histories:
    """Records cut wherever the state rises in a way that ``moves`` does not allow.

    Such a rise is taken for an unrecorded repair: it ends one history, censored, and starts
    another.

    Attributes:
        history: For each reading, the number of its history.
        first: For each history, the position of its first reading.
        rises: How often a rise cut a history.
    """

    def __init__(self, records: Records, moves: np.ndarray) -> None:
        self.records = records
        before, after = records.state[:-1], records.state[1:]
        same_asset = records.asset[1:] == records.asset[:-1]
        rise = same_asset & (after < before) & ~reachable(moves)[before, after]
        begins = np.r_[True, ~same_asset | rise]
        self.history = np.cumsum(begins) - 1
        self.first = np.flatnonzero(begins)
        self.rises = int(rise.sum())

    @property
    def sizes(self) -> np.ndarray:
        """The number of readings in each history."""
        return np.bincount(self.history)

    @property
    def latest(self) -> np.ndarray:
        """The number of each asset's last history."""
        owner = self.records.asset[self.first]
        return np.flatnonzero(np.r_[owner[1:] != owner[:-1], True])

    def grid(self, chosen: np.ndarray, slices: int = 1) -> np.ndarray:
        """``[history, slice]`` of states, -1 for no reading, each history starting in column 0."""
        row = np.full(len(self.first), -1)
        row[chosen] = np.arange(len(chosen))
        wanted = row[self.history] >= 0
        column = (self.records.time - self.records.time[self.first][self.history])[wanted]
        slices = max(slices, int(column.max(initial=0)) + 1)
        if slices > LONGEST_HISTORY:
            raise InputError(
                f"a history spans {slices:,} slices, and the limit is {LONGEST_HISTORY:,}: "
                "give the times in a coarser unit"
            )
        states = np.full((len(chosen), slices), -1, np.int16)
        states[row[self.history[wanted]], column] = self.records.state[wanted]
        return states

    def place(self, history: int, column: int) -> str:
        """The asset and the time of a cell of `grid`, for a message."""
        first = self.first[history]
        asset = self.records.assets[self.records.asset[first]]
        return f"asset {asset!r} at time {self.records.time[first] + column}"


def as_likelihoods(grid: np.ndarray, states: int) -> np.ndarray:
    """Exact readings as P(reading | state)."""
    return np.vstack([np.eye(states, dtype=np.float32), np.ones(states, np.float32)])[grid]
