"""The main job: from a study to the best policy, with what a manager needs to judge it."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxgdm.errors import InputError, located
from jaxgdm.io.files import PathLike
from jaxgdm.io.study import Study, read_study
from jaxgdm.maintenance.policy import Policy
from jaxgdm.model import checks
from jaxgdm.optimization.calendars import optimize_calendar
from jaxgdm.optimization.grid import Grid, candidates
from jaxgdm.optimization.objective import Objective, checked_limits
from jaxgdm.optimization.search import Optimum, optimize
from jaxgdm.optimization.tables import optimize_rules, optimize_threshold
from jaxgdm.planning import summaries
from jaxgdm.planning.networks import NetworkPlan, plan_network
from jaxgdm.planning.situation import Situation, Stages, prepare, quietly
from jaxgdm.rail.network import Network


class Curve(NamedTuple):
    """The cost against one period, the others being the best. The last period is never."""

    periods: np.ndarray
    costs: np.ndarray
    feasible: np.ndarray


@dataclass(frozen=True)
class Plan:
    """What `plan` found. `write_plan` turns it into a report.

    Attributes:
        optimum: The best policy, with the evaluations of it and of the current one.
        curves: For each searched period, its ``periods``, ``costs`` and whether each is
            ``feasible``.
    """

    optimum: Optimum
    curves: dict[str, Curve]
    _situation: Situation

    def summary(self) -> summaries.Summary:
        """The figures that ``jaxgdm plan --json`` prints."""
        return best_policy_summary(self._situation, self.optimum)

    def _details(self) -> summaries.Summary:
        """What the stored result has beside the summary."""
        evaluations = {"proposed": self.optimum.evaluation, "current": self.optimum.given}
        return {
            "curves": {name: curve._asdict() for name, curve in self.curves.items()},
            "by_slice": {name: summaries.of_series(each) for name, each in evaluations.items()},
        }


def best_policy_summary(situation: Situation, optimum: Optimum) -> summaries.Summary:
    """The figures of the best policy and of the records behind it."""
    return summaries.of_optimum(
        optimum, situation.study.policy, situation.subject
    ) | summaries.of_records(situation)


def searchable(study: Study, free_schedule: bool) -> Study:
    """The study as it is searched, refused early if it leaves nothing to choose."""
    search = study._search
    free_schedule = free_schedule or search.free_schedule
    if not study.periods and (free_schedule or not (search.rules() or search.threshold)):
        raise InputError(f"{study.path}: optimize.periods: give at least one period to search")
    if not free_schedule:
        return study
    if isinstance(study.subject, Network):
        raise InputError(f"{study.path}: a network's plan takes periods, not a free schedule")
    search = search.model_copy(update={"free_schedule": True})
    return dataclasses.replace(study, horizon=study.horizon + search.run_on, _search=search)


def best_policy(situation: Situation, method: str | None, stages: Stages = quietly) -> Optimum:
    """The best policy within the study's ``[optimize]``: periods, rules, periods again, calendars."""
    study, subject, search = situation.study, situation.subject, situation.study._search
    terms: dict[str, Any] = study._terms | {"limits": study.limits}

    def periods(policy: Policy) -> Optimum:
        options: dict[str, Any] = {
            "periods": study.periods,
            "offsets": search.offsets,
            "method": method or study.method,
        }
        return optimize(
            subject, policy, **terms | options, progress=stages("Searching for the best periods")
        )

    def rules(policy: Policy) -> Optimum:
        return optimize_rules(
            subject,
            policy,
            **terms | search.rules(),
            progress=stages("Searching for the best rules"),
        )

    def threshold(policy: Policy) -> Optimum:
        return optimize_threshold(subject, policy, **terms, action=str(search.threshold))

    def calendars(policy: Policy) -> Optimum:
        free: dict[str, Any] = terms | {
            "horizon": study.horizon - search.run_on,
            "run_on": search.run_on,
        }
        progress = stages("Searching for the best calendar")
        return optimize_calendar(
            subject, policy, **free, activities=study.periods, progress=progress
        )

    wanted = [
        (periods, study.periods),
        (rules, search.rules()),
        (threshold, search.threshold),
        (periods, study.periods and (search.rules() or search.threshold)),
        (calendars, search.free_schedule),
    ]
    found: list[Optimum] = []
    with located(f"{study.path}: optimize"):
        for step in (step for step, asked in wanted if asked):
            found.append(step(found[-1].policy if found else study.policy))
    methods = " and ".join(dict.fromkeys(each.method for each in found))
    evaluations = sum(each.evaluations for each in found)
    return dataclasses.replace(
        found[-1], given=found[0].given, method=methods, evaluations=evaluations
    )


def plan(
    study: Study | PathLike,
    *,
    method: str | None = None,
    free_schedule: bool = False,
    stages: Stages = quietly,
) -> Plan | NetworkPlan:
    """Learn from a study's records if it has any, and find its best policy.

    Args:
        study: From `read_study`, or what that takes.
        method: As for `optimize`; by default the study's.
        free_schedule: Whether to go on from the best periods to a free calendar.
        stages: Called with the name of each stage. It may return a function, which is then called
            with the work done and the work in all.
    """
    study = study if isinstance(study, Study) else read_study(study)
    study = searchable(study, free_schedule)
    if isinstance(study.subject, Network):
        return plan_network(study, stages)
    situation = prepare(study, stages)
    optimum = best_policy(situation, method, stages)
    return Plan(
        optimum,
        {} if optimum.policy.calendars.keys() & study.periods else _curves(situation, optimum),
        situation,
    )


def _curves(situation: Situation, optimum: Optimum) -> dict[str, Curve]:
    study = situation.study
    if not study.periods:
        return {}
    discount = checks.floats(study.discount, "discount")
    objective = Objective(situation.subject, discount, checked_limits(study.limits), study.horizon)
    # The chosen period may be the current one, which need not be among the candidates.
    chosen = {name: float(optimum.policy.periods.get(name, np.inf)) for name in study.periods}
    lists = candidates(
        study.periods, situation.subject._longest_period(study.horizon), optimum.policy.offsets
    )
    lists = {name: np.union1d(values, [chosen[name]]) for name, values in lists.items()}
    grid = Grid(objective, optimum.policy, lists)
    centre = [np.searchsorted(values, chosen[name]) for name, values in lists.items()]
    curves = {}
    for axis, (name, values) in enumerate(lists.items()):
        points = np.tile(centre, (len(values), 1))
        points[:, axis] = np.arange(len(values))
        scored = grid.score_all(points)
        curves[name] = Curve(values, np.asarray(scored.cost), np.asarray(scored.excess == 0))
    return curves
