"""The commands that learn a model and judge it."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from jaxgdm.cli import views
from jaxgdm.cli.console import Json, show, working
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
        read = read_with_options(
            records, Coding(), states, missing, asset=asset, time=time, state=state
        )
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
        read = read_with_options(
            records, coding, states, missing, asset=asset, time=time, state=state
        )
        with located(records):
            summary = dataclasses.asdict(scoring.score(loaded, read))
    counts = {"rows": read.rows, "missing": read.missing, "repeated": read.repeated}
    show(summary | {"records": counts}, as_json, views.score)
