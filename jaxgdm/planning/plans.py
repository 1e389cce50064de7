"""The main job: from a study to the best policy, with what a manager needs to judge it."""

from dataclasses import dataclass

from jaxgdm.errors import located
from jaxgdm.io.files import PathLike
from jaxgdm.io.study import Study, read_study
from jaxgdm.optimization.search import Optimum
from jaxgdm.optimization.sensitivity import Sensitivities, sensitivities
from jaxgdm.optimization.tradeoffs import Frontier
from jaxgdm.planning import searches, summaries
from jaxgdm.planning.networks import NetworkPlan, plan_network
from jaxgdm.planning.situation import Situation, Stages, quietly
from jaxgdm.planning.surroundings import Curve, surroundings
from jaxgdm.planning.tailoring import Tailored
from jaxgdm.rail.network import Network


@dataclass(frozen=True)
class Plan:
    """What `plan` found. `write_plan` turns it into a report.

    Attributes:
        optimum: The best policy, with the evaluations of it and of the current one.
        curves: For each searched period, its ``periods``, ``costs`` and whether each is
            ``feasible``.
        frontier: Of cost against risk, whatever the limits, if the best policy is periodic.
        inspection_worth: As the function of this name gives it, likewise.
        sensitivities: Of the best policy's cost.
        tailored: With ``per``, the periods of each asset or group: its ``table``, ``mean_cost`` and
            ``saving`` over the common policy.
    """

    optimum: Optimum
    curves: dict[str, Curve]
    frontier: Frontier | None
    inspection_worth: dict[str, float]
    sensitivities: Sensitivities
    tailored: Tailored | None
    _situation: Situation

    def summary(self) -> summaries.Summary:
        """The figures that ``jaxgdm plan --json`` prints."""
        return searches.summary_of(self._situation, self.optimum, self.tailored)

    def _details(self) -> summaries.Summary:
        """What the stored result has beside the summary."""
        evaluations = {"proposed": self.optimum.evaluation, "current": self.optimum.given}
        return {
            "curves": {name: curve._asdict() for name, curve in self.curves.items()},
            "frontier": self.frontier and vars(self.frontier),
            "inspection_worth": self.inspection_worth,
            "sensitivities": vars(self.sensitivities),
            "by_slice": {name: summaries.of_series(each) for name, each in evaluations.items()},
        }


def plan(
    study: Study | PathLike,
    *,
    method: str | None = None,
    free_schedule: bool = False,
    controller: int | None = None,
    per: str | None = None,
    stages: Stages = quietly,
) -> Plan | NetworkPlan:
    """Learn from a study's records if it has any, and find its best policy.

    Args:
        study: From `read_study`, or what that takes.
        method: As for `optimize`; by default the study's.
        free_schedule: Whether to go on from the best periods to a free calendar.
        controller: Or to a `Controller` of at most so many steps.
        per: Or to periods for each ``"asset"``, or for each value of a column of the records.
        stages: Called with the name of each stage. It may return a function, which is then called
            with the work done and the work in all.
    """
    study = study if isinstance(study, Study) else read_study(study)
    study = searches.searchable(study, free_schedule=free_schedule, controller=controller, per=per)
    if isinstance(study.subject, Network):
        return plan_network(study, stages)
    situation, optimum, tailored = searches.search_study(study, method, stages)
    stages("Trying what lies around the best policy")
    with located(f"{study.path}: optimize"):
        around = surroundings(situation, optimum.policy)
    moved = sensitivities(situation.subject, optimum.policy, **study._terms)
    return Plan(optimum, *around, moved, tailored, situation)
