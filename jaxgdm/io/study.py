"""Study files: what is maintained, under which policy, and what may be changed."""

import dataclasses
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from jaxgdm.errors import InputError, located
from jaxgdm.io.asset_schema import AssetSection, ComponentSection, SystemSection
from jaxgdm.io.examples import find_study
from jaxgdm.io.files import PathLike, read_text
from jaxgdm.io.models import CodingSection
from jaxgdm.io.network_schema import NetworkSection
from jaxgdm.io.policy_schema import ControllerSection, OptimizeSection, PolicySection
from jaxgdm.io.rail_schema import StretchSection
from jaxgdm.io.records import read_coded
from jaxgdm.io.schema import Matrix, Section, Slices, check_format, parse
from jaxgdm.learning.options import checked_options
from jaxgdm.learning.records import Records
from jaxgdm.maintenance.controller import Controller
from jaxgdm.maintenance.decisions import clock_of
from jaxgdm.maintenance.policy import Policy
from jaxgdm.maintenance.subject import Maintained
from jaxgdm.model import checks
from jaxgdm.model.duration import DurationModel
from jaxgdm.rail.network import Network

_FORMAT = 1


@dataclass(frozen=True)
class Study:
    """A study file, checked and with its tables read.

    Attributes:
        title: For the report.
        path: Of the file.
        subject: What is maintained. If its model is still to be learnt, that is a placeholder in
            which nothing ages: `plan` learns it.
        policy: The current one.
        horizon: In slices.
        discount: Per slice.
        unit: What a slice is called.
        periods: The periods to search.
        limits: On the search.
        method: Of the search.
        records: The assets' readings, if the study has any.
        fit: The options of `fit`, if the model is to be learnt from them.
        inputs: Every file that was read.
        controller: If the study has one, it is the current policy in place of ``policy``.
    """

    title: str
    path: Path
    subject: Maintained | Network
    policy: Policy
    horizon: int
    discount: float
    unit: str
    periods: dict[str, list[int]]
    limits: dict[str, Any]
    method: str
    records: Records | None = None
    fit: dict[str, Any] | None = None
    inputs: tuple[Path, ...] = ()
    controller: Controller | None = None
    _search: OptimizeSection = dataclasses.field(
        default_factory=OptimizeSection.model_construct, repr=False
    )

    @property
    def _current(self) -> Policy | Controller:
        """What is done today."""
        return self.policy if self.controller is None else self.controller

    @property
    def _terms(self) -> dict[str, Any]:
        """The horizon and the discount, as keyword arguments."""
        return {"horizon": self.horizon, "discount": self.discount}


class _Common(Section):
    format: int
    kind: str
    title: str | None = None
    unit: str | None = None
    horizon: Slices
    discount: Annotated[float, Field(gt=0, le=1)] = 1
    policy: PolicySection = PolicySection.model_construct()
    controller: ControllerSection | None = None
    optimize: OptimizeSection = OptimizeSection.model_construct()

    def study(
        self,
        path: Path,
        subject: Maintained | Network,
        inspections: Any,
        *inputs: Path,
        **more: Any,
    ) -> Study:
        with located("policy"):
            policy = self.policy.build(inspections)
        one = subject.segments if isinstance(subject, Network) else subject
        one._check(policy)
        controller = None
        if self.controller is not None:
            with located("controller"):
                if "policy" in self.model_fields_set:
                    raise InputError("it takes the place of [policy]: give only one of them")
                controller = self.controller.build()
                controller._check(one)
        with located("optimize"):
            periods = self.optimize.candidates()
            with located("periods"):
                for name in periods:
                    if not clock_of(name, one.activities):
                        checks.index_of(name, one.activities, "inspection or action")
            one._check(policy.replace(periods=dict.fromkeys(periods)))
        terms = (
            self.horizon,
            self.discount,
            self.unit or _unit(more.get("records")),
            periods,
            self.optimize.bounds(),
            self.optimize.method,
        )
        return Study(
            self.title or path.stem,
            path,
            subject,
            policy,
            *terms,
            inputs=(path, *inputs),
            controller=controller,
            _search=self.optimize,
            **more,
        )


def _unit(records: Records | None) -> str:
    """What a slice is called, if the records' column of times says so."""
    column = records.coding.time.lower().removesuffix("s") if records else ""
    return (
        column if column in ("hour", "day", "week", "month", "quarter", "year", "cycle") else "step"
    )


class _Records(CodingSection):
    path: str


class _Fit(Section):
    law: str | None = None
    start: str | None = None
    moves: Matrix | None = None


class _AssetStudy(_Common, AssetSection):
    records: _Records | None = None
    fit: _Fit | None = None

    def build(self, path: Path) -> Study:
        learnt = self.records is not None and self.model.is_learnt
        if self.fit is not None and not learnt:
            raise InputError("fit: it needs [records], and a [model] without transition or file")
        model = None if learnt else self.build_model(path.parent)
        inputs = [path.parent / self.model.file] if self.model.file else []
        records, fit = None, None
        if self.records is not None:
            states = self.records.states or list(model.states if model else self.model.states or ())
            inputs.append(path.parent / self.records.path)
            with located("records"):
                records = read_coded(
                    inputs[-1], self.records.model_copy(update={"states": states}).build()
                )
            listed = tuple(model.states if model else self.model.states or records.states)
            if listed != records.states:
                raise InputError(f"records.states: they should be the model's: {', '.join(listed)}")
        if model is None:
            assert records is not None
            fit = self._fit_options(records)
            with located("model"):
                still = np.eye(len(records.states))
                model = DurationModel(states=records.states, failed=fit["failed"], transition=still)
        asset = self.build_asset(model)
        return self.study(path, asset, asset.inspections, *inputs, records=records, fit=fit)

    def _fit_options(self, records: Records) -> dict[str, Any]:
        with located("model"):
            self.model.only(
                {"states", "failed", "max_sojourn"},
                "the records set this, unless transition is given",
            )
        options = self.fit.given("law", "start", "moves") if self.fit else {}
        with located("fit"):
            checked_options(records.states, **options)
        return {"failed": records.states[-1:]} | self.model.given("failed", "max_sojourn") | options


class _SystemStudy(_Common):
    system: SystemSection = SystemSection.model_construct()
    components: dict[str, ComponentSection]

    def build(self, path: Path) -> Study:
        assets = {}
        for name, section in self.components.items():
            with located(f"components.{name}"):
                assets[name] = section.build_asset(section.build_model(path.parent))
        copies = {name: section.copies for name, section in self.components.items()}
        with located("system"):
            system = self.system.build(assets, copies)
        files = [
            path.parent / each.model.file for each in self.components.values() if each.model.file
        ]
        return self.study(path, system, next(iter(assets.values())).inspections, *files)


class _RailStudy(_Common, StretchSection):
    unit: str = "month"

    def build(self, path: Path) -> Study:
        return self.study(path, self.build_stretch(path.parent), {}, *self.files(path.parent))


class _NetworkStudy(_Common, NetworkSection):
    unit: str = "month"

    def build(self, path: Path) -> Study:
        network, own_periods = self.build_network(path.parent)
        study = self.study(path, network, {}, *self.files(path.parent))
        for key in sorted(self.optimize.model_fields_set - {"periods", "limits"})[:1]:
            raise InputError(f"optimize.{key}: a network's search takes periods and limits only")
        periods = {
            name: np.where(np.isnan(own), study.policy.periods.get(name, np.inf), own)
            for name, own in own_periods.items()
        }
        with located("policy"):
            policy = study.policy.replace(periods=periods)
            network._periods(policy)
        return dataclasses.replace(study, policy=policy)


_KINDS: dict[str, Any] = {
    "asset": _AssetStudy,
    "system": _SystemStudy,
    "rail": _RailStudy,
    "network": _NetworkStudy,
}


def read_study(study: PathLike) -> Study:
    """Read a study file, or a bundled study by its name. Paths in it are relative to the file."""
    path = find_study(study)
    with located(path):
        try:
            data = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        check_format(data, _FORMAT)
        if "kind" not in data:
            raise InputError(f"kind: this key is missing; choose from {', '.join(_KINDS)}")
        checks.index_of(data["kind"], _KINDS, "kind")
        return parse(_KINDS[data["kind"]], data).build(path)
