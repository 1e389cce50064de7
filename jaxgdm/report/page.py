"""The report of a plan, and the files that go with it."""

import functools
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

import jaxgdm
from jaxgdm.io.files import PathLike, refuse_to_overwrite, to_json, write_files
from jaxgdm.io.models import model_text
from jaxgdm.io.study import Study
from jaxgdm.io.tables import to_csv
from jaxgdm.maintenance.asset import Asset
from jaxgdm.maintenance.evaluation import Evaluation
from jaxgdm.maintenance.systems import System
from jaxgdm.model.contexts import ContextModel
from jaxgdm.model.duration import DurationModel
from jaxgdm.planning import summaries
from jaxgdm.planning.outlook import by_risk
from jaxgdm.planning.plans import Plan
from jaxgdm.report import figures, wording
from jaxgdm.report.plots import literal, plot_laws, stack_states, state_colours

_AT_RISK = 12


def render(template: str, **values: Any) -> str:
    """A page from a template. Everything put into it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxgdm.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": wording.number,
        "plural": wording.plural,
        "percent": "{:.1%}".format,
    }
    return environment.get_template(template).render(
        words=wording, version=jaxgdm.__version__, **values
    )


def plan_files(study: Study, folder: PathLike) -> dict[str, Path]:
    """Where the plan of a study goes, once it is known that nothing is overwritten."""
    names = ["report.html", "result.json"]
    names += ["model.json"] * (study.fit is not None) + ["forecast.csv"] * (
        study.records is not None
    )
    paths = {name: Path(folder) / name for name in names}
    refuse_to_overwrite(paths.values(), study.inputs)
    return paths


def write_plan(plan: Plan, folder: PathLike) -> list[Path]:
    """Write ``report.html`` and ``result.json`` and, from records, ``model.json`` and ``forecast.csv``."""
    situation, optimum = plan._situation, plan.optimum
    study, paths = situation.study, plan_files(situation.study, folder)
    series = {
        "proposed": summaries.of_series(optimum.evaluation),
        "current": summaries.of_series(optimum.given),
    }
    curves = {name: curve._asdict() for name, curve in plan.curves.items()}
    result = (
        summaries.provenance("plan", study.inputs)
        | plan.summary()
        | {"curves": curves, "by_slice": series}
    )
    texts = {"report.html": _report(plan), "result.json": to_json(result)}
    if situation.fit and study.records:
        texts["model.json"] = model_text(situation.fit.model, study.records.coding)
    if situation.outlook:
        texts["forecast.csv"] = to_csv(by_risk(situation.outlook.table))
    write_files({paths[name]: text for name, text in texts.items()})
    return list(paths.values())


def _models(subject: object, name: str = "") -> dict[str, DurationModel]:
    """The duration models in a subject, by the name of their component and context."""
    if isinstance(subject, Asset):
        return _models(subject.model, name)
    if isinstance(subject, System | ContextModel):
        parts = subject.components if isinstance(subject, System) else subject.models
        return {
            n: m
            for key, part in parts.items()
            for n, m in _models(part, f"{name} {key}".strip()).items()
        }
    return {name: subject} if isinstance(subject, DurationModel) else {}


def _report(plan: Plan) -> str:
    situation, optimum, summary = plan._situation, plan.optimum, plan.summary()
    study, unit = situation.study, situation.study.unit
    first = study.records.last_time if study.records else 1

    def condition(evaluation: Evaluation, ax: Axes) -> None:
        stack_states(
            ax, np.asarray(evaluation.probabilities), evaluation.states, first=first, named=False
        )
        ax.set_xlabel(literal(unit))

    def laws(model: DurationModel, ax: Axes) -> None:
        plot_laws(model, survival=True, ax=ax).set_xlabel(
            literal(f"{wording.plural(unit)} in the state")
        )

    def curve(name: str, ax: Axes) -> None:
        periods = (policy.periods.get(name, np.inf) for policy in (optimum.policy, study.policy))
        figures.cost_against_period(ax, plan.curves[name], *map(float, periods), unit)  # type: ignore[call-arg]

    def failures(ax: Axes) -> None:
        both = (np.cumsum(each.counts["failures"]) for each in (optimum.given, optimum.evaluation))
        figures.over_time(ax, *both, first=first, unit=unit, label="expected failures so far")

    def items(ax: Axes) -> None:
        figures.cost_by_item(ax, summary["current"]["cost_by_item"], summary["cost_by_item"], unit)

    states = optimum.evaluation.states
    evaluations = {"Current policy": optimum.given, "Proposed policy": optimum.evaluation}
    models = _models(situation.new or situation.subject)
    table = by_risk(situation.outlook.table) if situation.outlook else None
    at_risk = (
        table[table["status"] == "in service"] if table is not None and "risk" in table else None
    )
    return render(
        "plan.html",
        study=study,
        unit=unit,
        result=summary,
        curves={name: figures.image(functools.partial(curve, name)) for name in plan.curves},
        items=figures.image(items, height=max(3.1, 1 + 0.42 * len(summary["cost_by_item"]))),
        failures=figures.image(failures),
        conditions={
            name: figures.image(functools.partial(condition, e)) for name, e in evaluations.items()
        },
        colours=dict(zip(states, map(to_hex, state_colours(len(states))), strict=True)),
        laws={
            name: figures.image(functools.partial(laws, model)) for name, model in models.items()
        },
        fit=summaries.of_fit(situation.fit) if situation.fit else None,
        at_risk=None if at_risk is None else at_risk.head(_AT_RISK).to_dict("records"),
        already_failed=0 if table is None else int((table["status"] == "failed").sum()),
        window=situation.risk_window,
    )
