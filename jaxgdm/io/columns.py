"""Columns that records and lifetimes have in common: times, flags and covariates."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError
from jaxgdm.io.tables import MISSING, Table, key, number
from jaxgdm.learning.records import Coding

YES = frozenset(["1.0", "true", "yes", "y", "t"])
NO = frozenset(["0.0", "false", "no", "n", "f"])

# "N" and "none" are answers in a column of categories.
_NO_CATEGORY = MISSING - {"n", "none"}
_CLOCK = re.compile(r"[ T]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?( ?(Z|UTC|[+-]\d\d:?\d\d))?$")
_DATE_FORMATS = (
    *("%Y %m %d", "%Y%m%d", "%Y %m", "%d %m %Y", "%m %d %Y", "%m %Y", "%d %m %y", "%m %d %y"),
    *(f.replace("%b", month) for month in ("%b", "%B") for f in ("%d %b %Y", "%b %d %Y", "%b %Y")),
    "%d %b %y",
)


def as_numbers(cells: Iterable[str]) -> np.ndarray:
    """The cells' numbers, with NaN for those that are none."""

    def or_nan(cell: str) -> float:
        try:
            return number(cell)
        except InputError:
            return np.nan

    return np.array([or_nan(cell) for cell in cells])


def read_times(table: Table, column: str, date_format: str | None) -> tuple[np.ndarray, bool]:
    """Numbers, or dates as days since 1970, with NaN where there is none; and whether dates."""
    codes, found = pd.factorize(table.texts(column))
    cells = pd.Series(found, dtype=object)
    given = ~cells.str.casefold().isin(MISSING).to_numpy()
    some = cells[given][:1000]
    packed = some.str.fullmatch(r"(1[89]|2[01])\d\d[01]\d[0-3]\d").all()
    if not (date_format or (packed and len(some))) and 2 * np.isnan(as_numbers(some)).sum() <= len(
        some
    ):
        return table.numbers(column), False

    readings: dict[str, np.ndarray] = {}
    clock = 0.0
    if date_format is None:
        hours = cells.str.extract(r"[ T](\d{1,2}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?)")[0].dropna()
        of_day = pd.to_datetime(hours, format="mixed", errors="coerce").reindex(cells.index)
        clock = ((of_day - of_day.dt.normalize()) / pd.Timedelta(days=1)).fillna(0).to_numpy()
        cells = cells.str.replace(_CLOCK, "", regex=True).str.replace(r"[-/., ]+", " ", regex=True)
    for each in [date_format] if date_format else _DATE_FORMATS:
        try:
            dates = pd.to_datetime(cells.where(given), format=each, errors="coerce", utc=True)
        except ValueError as error:
            raise InputError(f"date_format: {error}") from None
        days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        readings[each] = days.to_numpy(float) + clock
    best = min(readings.values(), key=lambda days: np.isnan(days).sum())
    table.require((~given | ~np.isnan(best))[codes], column, "a time must be a number or a date")
    for other in readings.values():
        if not np.isnan(other[given]).any() and (differs := given & (other != best)).any():
            raise table.error(
                int(np.argmax(differs[codes])),
                column,
                f"{found[np.argmax(differs)]!r} may have the day first or the month first: "
                "give a date format such as %d/%m/%Y",
            )
    return best[codes], True


def read_flags(table: Table, column: str) -> np.ndarray:
    """Yes or no; an empty cell is no."""

    def flag(cell: str) -> bool:
        if key(cell) not in YES | NO | MISSING:
            raise InputError(f"{cell!r} is neither 1 nor 0")
        return key(cell) in YES

    return table.convert(column, flag, bool)


def read_covariates(table: Table, coding: Coding) -> dict[str, np.ndarray]:
    """Numbers with NaN where one is missing, or categories with "" there."""
    columns = {}
    for name in dict.fromkeys((*coding.covariates, *coding.categorical)):
        cells = [cell for cell in pd.unique(table.texts(name)) if cell.casefold() not in MISSING]
        some = cells[:1000]
        # One slip among numbers is an error, and must not turn them all into categories.
        digits = sum(bool(re.fullmatch(r"[-+−]?[\d.,' ]+(e[-+]?\d+)?", c.lower())) for c in some)
        if name not in coding.categorical and 2 * digits >= len(some):
            columns[name] = table.numbers(name)
            table.require(~np.isinf(columns[name]), name, "a covariate must be finite")
        else:
            columns[name] = _categories(table, name)
    return columns


def _categories(table: Table, column: str) -> np.ndarray:
    spellings: dict[str, str] = {}

    def level(cell: str) -> str:
        if cell.casefold() in _NO_CATEGORY:
            return ""
        return spellings.setdefault(key(cell), re.sub(r"^(\d+)\.0+$", r"\1", cell))

    return table.convert(column, level)


def categorical_among(covariates: dict[str, np.ndarray]) -> dict[str, tuple[str, ...]]:
    """The fields of a `Coding` that make a later table's covariates read as these did."""
    categorical = tuple(name for name, values in covariates.items() if values.dtype == object)
    return {"covariates": tuple(covariates), "categorical": categorical}
