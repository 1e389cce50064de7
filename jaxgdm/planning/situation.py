"""A study made ready: its model learnt, and its assets placed where their records leave them."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx

from jaxgdm.errors import located
from jaxgdm.io.study import Study
from jaxgdm.learning.fitting import fit
from jaxgdm.learning.results import Fit
from jaxgdm.maintenance.asset import Asset
from jaxgdm.maintenance.simulation import Progress
from jaxgdm.maintenance.subject import Maintained
from jaxgdm.model.fleet import select_assets
from jaxgdm.planning.outlook import Outlook, outlook

Stages = Callable[[str], Progress | None]
"""Called with the name of each stage as it begins; may return a function to report progress to."""


def quietly(stage: str) -> None:
    """`Stages` that show nothing."""


@dataclass(frozen=True)
class Situation:
    """What a study's policies are applied to.

    Attributes:
        subject: From records, it starts from the average of the assets' beliefs, so that its
            expected cost is the mean of theirs. Slice 1 is the last time in the records.
        new: From records, the asset before it was given a belief.
    """

    study: Study
    subject: Maintained
    new: Asset | None = None
    fit: Fit | None = None
    outlook: Outlook | None = None

    @property
    def risk_window(self) -> int:
        """The slices within which an asset's risk is judged."""
        return _risk_window(self.study)

    def each_asset(self) -> Asset:
        """The assets of the records whose history is possible, each with its own belief."""
        assert (
            self.new is not None and self.outlook is not None and self.outlook.beliefs is not None
        )
        rows = self.outlook.history_of_asset[self.outlook.table["status"] != "impossible history"]
        return self.new.starting_from(select_assets(self.outlook.beliefs, rows))


def _risk_window(study: Study) -> int:
    return max(1, study.horizon // 5)


def prepare(study: Study, stages: Stages = quietly, *, keep_beliefs: bool = False) -> Situation:
    """Learn the model if the study leaves that to its records, and work out where each asset stands."""
    asset = study.subject
    assert isinstance(asset, Maintained)
    if study.records is None or not isinstance(asset, Asset):
        return Situation(study, asset)
    learnt = None
    with located(study.inputs[-1]):
        if study.fit is not None:
            learnt = fit(study.records, **study.fit, progress=stages("Learning how the assets age"))
            asset = eqx.tree_at(lambda a: a.model, asset, learnt.model)
        stages("Working out where each asset stands")
        fleet = outlook(
            asset.model, study.records, within=_risk_window(study), keep_beliefs=keep_beliefs
        )
    return Situation(study, asset.starting_from(fleet.average), asset, learnt, fleet)
