"""A table of what each asset's repair takes and costs."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgdm.errors import InputError, located
from jaxgdm.io.tables import Source, Table, describe

TERMS = "duration", "repair_cost", "failure_cost", "downtime_cost", "max_risk", "ready_in"


def read_terms(source: Source, asset: str, known: Iterable[str]) -> pd.DataFrame:
    """The columns of `TERMS` that the table has, by asset, with NaN for an empty cell."""
    with located(describe(source)):
        try:
            table = Table(source, [asset], TERMS)
        except InputError:
            if asset == "asset":
                raise
            table, asset = Table(source, ["asset"], TERMS), "asset"
        columns = {name: table.numbers(name) for name in TERMS if name in table}
        if not columns:
            raise InputError(f"it has none of the columns {', '.join(TERMS)}")
        names = pd.Index(table.texts(asset))
        table.require(~names.duplicated(), asset, "an asset must be listed once")
        table.require(names.isin(set(known)), asset, "an asset must be one of the records'")
        for name, values in columns.items():
            passed, wanted = (values >= 0) & (values < np.inf), "0 or more"
            if name == "duration":
                passed, wanted = passed & (values > 0), "above 0"
            if name == "max_risk":
                passed, wanted = passed & (values <= 1), "from 0 to 1"
            table.require(passed | np.isnan(values), name, f"it must be {wanted}")
    if table.unused:
        warnings.warn(
            f"{describe(source)}: these columns are not used: {', '.join(table.unused)}. "
            f"The known ones are {', '.join(TERMS)}",
            stacklevel=2,
        )
    return pd.DataFrame(columns, names)
