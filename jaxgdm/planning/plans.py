"""The main job: from a study to the best policy, with what a manager needs to judge it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxgdm.errors import InputError, located
from jaxgdm.io.files import PathLike
from jaxgdm.io.study import Study, read_study
from jaxgdm.model import checks
from jaxgdm.optimization.grid import Grid, candidates
from jaxgdm.optimization.objective import Objective, checked_limits
from jaxgdm.optimization.search import Optimum, optimize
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
    return summaries.of_optimum(optimum, situation.study.policy) | summaries.of_records(situation)


def require_search(study: Study) -> None:
    """Refuse early a study that leaves nothing to choose."""
    if not study.periods:
        raise InputError(f"{study.path}: optimize.periods: give at least one period to search")


def best_policy(situation: Situation, method: str | None, stages: Stages = quietly) -> Optimum:
    """The best policy within the study's ``[optimize]``."""
    study = situation.study
    with located(f"{study.path}: optimize"):
        return optimize(
            situation.subject,
            study.policy,
            **study._terms,
            periods=study.periods,
            limits=study.limits,
            method=method or study.method,  # type: ignore[arg-type]
            progress=stages("Searching for the best periods"),
        )


def plan(
    study: Study | PathLike, *, method: str | None = None, stages: Stages = quietly
) -> Plan | NetworkPlan:
    """Learn from a study's records if it has any, and find its best policy.

    Args:
        study: From `read_study`, or what that takes.
        method: As for `optimize`; by default the study's.
        stages: Called with the name of each stage. It may return a function, which is then called
            with the work done and the work in all.
    """
    study = study if isinstance(study, Study) else read_study(study)
    require_search(study)
    if isinstance(study.subject, Network):
        return plan_network(study, stages)
    situation = prepare(study, stages)
    optimum = best_policy(situation, method, stages)
    return Plan(optimum, _curves(situation, optimum), situation)


def _curves(situation: Situation, optimum: Optimum) -> dict[str, Curve]:
    study = situation.study
    discount = checks.floats(study.discount, "discount")
    objective = Objective(situation.subject, discount, checked_limits(study.limits), study.horizon)
    # The chosen period may be the current one, which need not be among the candidates.
    chosen = {name: float(optimum.policy.periods.get(name, np.inf)) for name in study.periods}
    lists = candidates(study.periods, situation.subject._longest_period(study.horizon))
    lists = {name: np.union1d(values, [chosen[name]]) for name, values in lists.items()}
    grid = Grid(objective, study.policy, lists)
    centre = [np.searchsorted(values, chosen[name]) for name, values in lists.items()]
    curves = {}
    for axis, (name, values) in enumerate(lists.items()):
        points = np.tile(centre, (len(values), 1))
        points[:, axis] = np.arange(len(values))
        scored = grid.score_all(points)
        curves[name] = Curve(values, np.asarray(scored.cost), np.asarray(scored.excess == 0))
    return curves
