"""The commands that look ahead from records."""

from pathlib import Path
from typing import Annotated

import typer

from jaxgdm.cli.console import Json, say, show, table, working
from jaxgdm.cli.record_options import (
    AssetColumn,
    Missing,
    ModelFile,
    RecordsFile,
    StateColumn,
    States,
    TimeColumn,
    read_with_options,
)
from jaxgdm.errors import located


def predict(
    model: ModelFile,
    records: RecordsFile,
    out: Annotated[Path, typer.Option(metavar="CSV", help="The table to write.")],
    within: Annotated[
        int, typer.Option(min=0, max=100_000, help="Risk is that of failing within so many slices.")
    ] = 10,
    horizon: Annotated[
        int, typer.Option(min=1, max=100_000, help="The longest remaining life to follow.")
    ] = 1000,
    asset: AssetColumn = None,
    time: TimeColumn = None,
    state: StateColumn = None,
    states: States = None,
    missing: Missing = None,
    as_json: Json = False,
) -> None:
    """Write a row per asset: its state probabilities, and its remaining life with an interval."""
    with working():
        from jaxgdm.io.files import refuse_to_overwrite, write_files
        from jaxgdm.io.models import load_with_coding
        from jaxgdm.io.tables import to_csv
        from jaxgdm.planning import outlook

        refuse_to_overwrite([out], [model, records])
        loaded, coding = load_with_coding(model)
        read = read_with_options(
            records, coding, states, missing, asset=asset, time=time, state=state
        )
        with located(records):
            rows = outlook.predict(loaded, read, within=within, horizon=horizon)
        write_files({out: to_csv(rows)})
    statuses = rows["status"].value_counts().to_dict() | {
        "left out, without a reading": read.unread_assets
    }
    summary = {"assets": len(rows), "time": read.last_time, "status": statuses}
    show(summary, as_json, lambda _: table(["Status", "assets"], statuses.items()))
    if not as_json:
        say(f"Wrote {out}")
