"""The one way in for tables, and the way out."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError, unknown
from jaxgdm.io.files import PathLike, read_text

Source: TypeAlias = PathLike | pd.DataFrame

MISSING = frozenset(
    ["", "n", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?", "."]
)
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def tidy(text: object) -> str:
    """Text without stray spaces, and with accents in one form."""
    return " ".join(unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").split())


def key(text: object) -> str:
    """What two spellings of one name or value share: no case, and ``7`` for ``7.0``."""
    folded = tidy(text).casefold().replace("−", "-")
    return repr(float(folded.replace(",", "."))) if _NUMBER.fullmatch(folded) else folded


def _column_key(text: object) -> str:
    return re.sub(r"[\s_-]+", " ", tidy(text).casefold())


def describe(source: Source) -> str:
    """A table's name in messages."""
    return "the table" if isinstance(source, pd.DataFrame) else str(source)


class Table:
    """Some columns of a file or DataFrame, as text, without the empty rows.

    Errors name the row and the column; the caller adds the file.
    """

    def __init__(
        self, source: Source, required: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        self._semicolons = False
        if isinstance(source, pd.DataFrame):
            header, cells, self._unit = list(source.columns), source, "row"
            self._rows = source.index.to_numpy()
        else:
            header, cells, separator = _parse(read_text(source), required)
            self._semicolons = separator == ";"
            self._rows, self._unit = cells.index.to_numpy(), "line"
        keys = [_column_key(name) for name in header]
        self._columns: dict[str, tuple[np.ndarray, list[str]]] = {}
        for name in (*required, *(n for n in optional if _column_key(n) in keys)):
            places = [i for i, each in enumerate(keys) if each == _column_key(name)]
            places = [i for i in places if header[i] == name] or places
            if not places:
                raise unknown("column", name, [tidy(each) for each in header if tidy(each)])
            if len(places) > 1:
                raise InputError(f"{len(places)} columns are named {name!r}")
            codes, values = pd.factorize(cells.iloc[:, places[0]])
            self._columns[name] = codes, [*map(tidy, values), ""]  # -1 is the code of NaN
        used = set(map(_column_key, self._columns))
        self.unused = [
            tidy(name) for name in header if tidy(name) and _column_key(name) not in used
        ]
        filled = [
            np.array([bool(v) for v in values])[codes] for codes, values in self._columns.values()
        ]
        kept = np.any(filled, axis=0)
        self._rows = self._rows[kept]
        self._columns = {
            name: (codes[kept], values) for name, (codes, values) in self._columns.items()
        }
        if not len(self):
            raise InputError("it has no rows")

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def place(self, row: int) -> str:
        """Where a row is."""
        return f"{self._unit} {self._rows[row]}"

    def error(self, row: int, column: str, cause: object) -> InputError:
        """The error for one cell."""
        return InputError(f"{self.place(row)}, column {column!r}: {cause}")

    def convert(
        self, column: str, function: Callable[[str], Any], dtype: type = object
    ) -> np.ndarray:
        """Apply ``function`` once to each distinct cell. Its `InputError` gets the cell's place."""
        codes, values = self._columns[column]
        converted: np.ndarray = np.zeros(len(values), dtype)
        for code in pd.unique(codes):
            try:
                converted[code] = function(values[code])
            except InputError as error:
                raise self.error(int(np.argmax(codes == code)), column, error) from None
        return converted[codes]

    def texts(self, column: str) -> np.ndarray:
        """A column's cells."""
        return self.convert(column, str)

    def numbers(self, column: str) -> np.ndarray:
        """A column's numbers, with NaN where one is missing."""

        def unambiguous(cell: str) -> float:
            # Where semicolons separate the cells, a point often separates the thousands.
            if self._semicolons and _GROUPED.fullmatch(cell.replace(".", ",")):
                raise InputError(
                    f"{cell!r} may have decimals or a thousands separator: write it without"
                )
            return number(cell)

        return self.convert(column, unambiguous, float)

    def require(self, passed: np.ndarray, column: str, cause: str) -> None:
        """Refuse the first row that has not passed."""
        if not passed.all():
            row = int(np.argmin(passed))
            found = self.texts(column)[row]
            raise self.error(row, column, f"{cause}, not {found!r}" if found else "it is empty")


def number(text: str) -> float:
    """A cell as a number, with a decimal point or comma."""
    folded = text.casefold().replace("−", "-")
    if folded in MISSING:
        return np.nan
    if _GROUPED.fullmatch(folded):
        raise InputError(
            f"{text!r} may have a decimal comma or a thousands separator: write it without"
        )
    if not _NUMBER.fullmatch(folded) and folded.lstrip("+-") not in ("inf", "infinity"):
        raise InputError(f"{text!r} is not a number")
    return float(folded.replace(",", "."))


def _parse(text: str, required: Sequence[str]) -> tuple[list[str], pd.DataFrame, str]:
    """The header, the cells below it indexed by their line, and the separator."""
    wanted = {_column_key(name) for name in required}
    lines = [line.rstrip("\n") for line in itertools.islice(io.StringIO(text), _HEADER_WITHIN)]
    if not any(line.strip() for line in lines):
        raise InputError("it is empty")
    try:
        options = [
            (
                line,
                separator,
                next(csv.reader([content], delimiter=separator, skipinitialspace=True), []),
            )
            for line, content in enumerate(lines)
            for separator in _SEPARATORS
        ]
    except csv.Error:
        raise InputError("its first lines are not those of a table") from None
    # The header is the first line that has most of the wanted names.
    line, separator, header = max(
        options,
        key=lambda o: (len(wanted & set(map(_column_key, o[2]))), len(o[2]) > 1, -o[0], len(o[2])),
    )
    body = text.split("\n", line + 1)[line + 1 :]
    try:
        # One spare column shows the rows that have more cells than the header.
        cells = pd.read_csv(
            io.StringIO(separator * len(header) + "\n" + "".join(body)),
            sep=separator,
            header=None,
            dtype=object,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
        )[1:]
    except pd.errors.ParserError as error:
        if found := re.search(r"line (\d+), saw (\d+)", str(error)):
            cause = (
                f"line {int(found[1]) + line} has {found[2]} cells, and the header {len(header)}"
            )
            raise InputError(cause) from None
        found = re.search(r"row (\d+)", str(error))
        where = f" on line {int(found[1]) + line + 1}" if found else ""
        raise InputError(f"a quotation mark{where} is never closed") from None
    cells.index += line + 1
    spare = cells.iloc[:, -1].fillna("") != ""
    if spare.any():
        raise InputError(f"line {spare.idxmax()} has more cells than the header's {len(header)}")
    return header, cells, separator


def to_csv(frame: pd.DataFrame) -> str:
    """CSV in which no text can be taken for a formula by a spreadsheet."""

    def defused(cell: object) -> object:
        risky = (
            isinstance(cell, str)
            and cell[:1] in ("=", "+", "-", "@")
            and not _NUMBER.fullmatch(cell)
        )
        return f"'{cell}" if risky else cell

    texts = frame.select_dtypes(exclude=["number", "bool"]).columns
    safe = frame.assign(**{name: frame[name].map(defused) for name in texts}).rename(
        columns=defused
    )
    return safe.to_csv(index=False, lineterminator="\n", float_format="%.10g")
