"""The commands that take a study."""

import enum
import functools
from pathlib import Path
from typing import Annotated

import typer

from jaxgdm.cli import views
from jaxgdm.cli.console import Json, say, show, working
from jaxgdm.errors import InputError, located


class _Method(enum.StrEnum):
    auto = "auto"
    gradient = "gradient"
    exhaustive = "exhaustive"


StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, or a bundled study's name.")
]
Method = Annotated[
    _Method | None, typer.Option(help="How to search. By default the study's, or auto.")
]


def plan(
    study: StudyName,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the report and its files.")
    ],
    method: Method = None,
    as_json: Json = False,
) -> None:
    """Learn from the records, find the best policy and write a report."""
    with working() as stages:
        from jaxgdm.io.study import read_study
        from jaxgdm.planning import plans
        from jaxgdm.report.page import plan_files, write_plan

        read = read_study(study)
        plan_files(read, out)
        found = plans.plan(read, method=method and method.value, stages=stages)
        stages("Writing the report")
        paths, summary = write_plan(found, out), found.summary()
    show(summary, as_json, functools.partial(views.policies, read.unit))
    if not as_json:
        say(f"Wrote {', '.join(map(str, paths))}")


def evaluate(
    study: StudyName,
    long_run: Annotated[
        bool, typer.Option("--long-run", help="The steady state, not the horizon.")
    ] = False,
    by_slice: Annotated[
        bool, typer.Option("--by-slice", help="With --json, add every series.")
    ] = False,
    as_json: Json = False,
) -> None:
    """The exact expected cost of the study's policy."""
    with working() as stages:
        import jaxgdm as gdm
        from jaxgdm.planning import summaries
        from jaxgdm.planning.situation import prepare

        read = gdm.read_study(study)
        situation = prepare(read, stages)
        with located(read.path):
            if long_run:
                result = gdm.long_run(situation.subject, read.policy)  # type: ignore[arg-type]
            else:
                result = gdm.evaluate(situation.subject, read.policy, **situation.terms)
        summary = summaries.of_evaluation(result, read.policy) | summaries.of_records(situation)
        summary |= {"by_slice": summaries.of_series(result)} if by_slice else {}
    show(summary, as_json, functools.partial(views.policies, read.unit))


def optimize(study: StudyName, method: Method = None, as_json: Json = False) -> None:
    """The best policy within what the study allows."""
    with working() as stages:
        from jaxgdm.io.study import read_study
        from jaxgdm.planning import plans
        from jaxgdm.planning.situation import prepare

        read = read_study(study)
        plans.require_search(read)
        situation = prepare(read, stages)
        best = plans.best_policy(situation, method and method.value, stages)
        summary = plans.best_policy_summary(situation, best)
    show(summary, as_json, functools.partial(views.policies, read.unit))


def simulate(
    study: StudyName,
    runs: Annotated[int, typer.Option(min=2, max=10**8, help="How many histories to draw.")] = 1000,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same runs.")
    ] = 0,
    budget: Annotated[
        float | None, typer.Option(help="A total cost, for the chance of passing it.")
    ] = None,
    records: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the runs as records for fit.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Sample histories under the study's policy, for the spread of cost and failures."""
    with working() as stages:
        import jaxgdm as gdm
        from jaxgdm.io.files import refuse_to_overwrite, write_files
        from jaxgdm.io.tables import to_csv
        from jaxgdm.planning import scenarios, summaries
        from jaxgdm.planning.situation import prepare

        read = gdm.read_study(study)
        if budget is not None and not abs(budget) < float("inf"):
            raise InputError("--budget must be a finite number")
        refuse_to_overwrite([records] if records else [], read.inputs)
        situation = prepare(read, stages, keep_beliefs=True)
        keep = records is not None
        drawn = scenarios.sample_study(
            situation, runs=runs, seed=seed, keep_histories=keep, stages=stages
        )
        if records:
            write_files({records: to_csv(scenarios.as_records(drawn, read.subject))})  # type: ignore[arg-type]
        summary = scenarios.spread_summary(drawn.measures, seed, budget) | summaries.of_records(
            situation
        )  # type: ignore[arg-type]
    show(summary, as_json, views.spread)


def example(
    name: Annotated[str, typer.Argument(help="A bundled study, such as demo or pump.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    as_json: Json = False,
) -> None:
    """Write a bundled study to edit."""
    with working():
        from jaxgdm.io.examples import write_example

        files = [str(path) for path in write_example(name, folder)]
    show({"files": files}, as_json, lambda _: say(f"Wrote {', '.join(files)}"))
