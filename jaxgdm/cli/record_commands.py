"""The commands that take records."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxgdm.cli import views
from jaxgdm.cli.console import Json, say, show, table, working
from jaxgdm.errors import InputError, located

if TYPE_CHECKING:
    from jaxgdm.learning.records import Coding, Records

RecordsFile = Annotated[
    Path, typer.Argument(metavar="RECORDS", help="A CSV file: a row per asset and time.")
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model that fit or plan wrote.")]
AssetColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The assets' names.", show_default="asset")
]
TimeColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The times.", show_default="time")
]
StateColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The readings.", show_default="state")
]
States = Annotated[
    str | None,
    typer.Option(
        metavar="LIST", help="Best first, the last being failed: 9,8,7 or good=9+8,poor=7+6."
    ),
]
Missing = Annotated[
    str | None, typer.Option(metavar="LIST", help="More values that mean no reading: 0,X.")
]


def _items(text: str, separator: str = ",") -> list[str]:
    return [item.strip() for item in text.split(separator) if item.strip()]


def _read(
    path: Path, coding: "Coding", states: str | None, missing: str | None, **columns: str | None
) -> "Records":
    """The records, with the options given on the command line put over ``coding``."""
    from jaxgdm.io.records import read_coded

    changes: dict = {key: column for key, column in columns.items() if column is not None}
    if states is not None:
        parts = [item.partition("=") for item in _items(states)]
        changes["states"] = {
            name.strip(): tuple(_items(group, "+") or [name]) for name, _, group in parts
        }
        if len(changes["states"]) < len(parts):
            raise InputError("--states names a state twice")
    if missing is not None:
        changes["missing"] = tuple(_items(missing))
    return read_coded(path, dataclasses.replace(coding, **changes))


def fit(
    records: RecordsFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The JSON file to write.")],
    asset: AssetColumn = None,
    time: TimeColumn = None,
    state: StateColumn = None,
    states: States = None,
    missing: Missing = None,
    law: Annotated[
        str, typer.Option(help="weibull, gamma, lognormal, or geometric for a Markov chain.")
    ] = "weibull",
    start: Annotated[
        str, typer.Option(help="Of a history's first sojourn: learnt, stationary, new or free.")
    ] = "learnt",
    as_json: Json = False,
) -> None:
    """Learn how the assets age."""
    with working() as stages:
        from jaxgdm.io.files import refuse_to_overwrite, write_files
        from jaxgdm.io.models import model_text
        from jaxgdm.learning import fitting
        from jaxgdm.learning.records import Coding
        from jaxgdm.planning import summaries

        refuse_to_overwrite([out], [records])
        read = _read(records, Coding(), states, missing, asset=asset, time=time, state=state)
        with located(records):
            learnt = fitting.fit(
                read, law=law, start=start, progress=stages("Learning how the assets age")
            )
        write_files({out: model_text(learnt.model, read.coding)})
        summary = summaries.of_fit(learnt)
    show(summary, as_json, views.model)


def score(
    model: ModelFile,
    records: RecordsFile,
    asset: AssetColumn = None,
    time: TimeColumn = None,
    state: StateColumn = None,
    states: States = None,
    missing: Missing = None,
    as_json: Json = False,
) -> None:
    """How well a model predicts records. Columns and states default to those that it was learnt from."""
    with working():
        from jaxgdm.io.models import load_with_coding
        from jaxgdm.learning import scoring

        loaded, coding = load_with_coding(model)
        read = _read(records, coding, states, missing, asset=asset, time=time, state=state)
        with located(records):
            summary = dataclasses.asdict(scoring.score(loaded, read))
    counts = {"rows": read.rows, "missing": read.missing, "repeated": read.repeated}
    show(summary | {"records": counts}, as_json, views.score)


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
        read = _read(records, coding, states, missing, asset=asset, time=time, state=state)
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
