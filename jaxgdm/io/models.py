"""Stored models: versioned JSON, never pickles."""

import dataclasses
import json
from pathlib import Path
from typing import Any, Literal

from jaxgdm.errors import InputError, located
from jaxgdm.io.files import PathLike, read_text, to_json, write_files
from jaxgdm.io.prognosis_schema import SensorsSection, model_as_data
from jaxgdm.io.schema import Name, Section, check_format, parse
from jaxgdm.learning.records import Coding
from jaxgdm.model.base import Model
from jaxgdm.model.fitted import FittedModel, step_of

_FORMAT = 1


class CodingSection(Section):
    """How a table spells its records."""

    asset: str = "asset"
    time: str = "time"
    state: str = "state"
    states: dict[str, list[Name]] | list[Name] = []
    missing: list[Name] = []
    step: float | str | None = None
    date_format: str | None = None
    covariates: list[str] = []
    categorical: list[str] = []
    action: str | None = None
    certain: str | None = None
    timed: list[Name] = []
    event: str | None = None
    entry: str | None = None
    lower: str | None = None
    weight: str | None = None

    def build(self) -> Coding:
        """The coding that the section describes."""
        groups = (
            self.states if isinstance(self.states, dict) else {name: [name] for name in self.states}
        )
        states = {name: tuple(values) for name, values in groups.items()}
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(Coding)}
        lists = {key: tuple(value) for key, value in values.items() if isinstance(value, list)}
        values |= lists | {"states": states}
        return Coding(**values)


class _Stored(SensorsSection):
    format: int
    kind: Literal["model"]
    records: CodingSection | None = None


def coding_as_data(coding: Coding) -> dict[str, Any]:
    """The keys of `CodingSection` that are in use."""
    return {key: value for key, value in dataclasses.asdict(coding).items() if value}


def coding_for(model: Model, coding: Coding) -> Coding:
    """A coding whose slices and covariates are those of a model, unless it sets its own."""
    fitted = model if isinstance(model, FittedModel) else None
    covariates = fitted.effects.covariates if fitted and fitted.effects else ()
    return dataclasses.replace(
        coding,
        step=coding.step or step_of(model),
        covariates=tuple(each.name for each in covariates),
        categorical=tuple(each.name for each in covariates if each.is_categorical),
    )


def model_text(model: Model, coding: Coding | None = None) -> str:
    """The contents of a model's file."""
    records = {} if coding is None else {"records": coding_as_data(coding)}
    return to_json({"format": _FORMAT, "kind": "model"} | model_as_data(model) | records)


def save_model(model: Model, path: PathLike) -> None:
    """Write a model as JSON, with the keys of a study's ``[model]``."""
    write_files({Path(path): model_text(model)})


def load_model(path: PathLike) -> Model:
    """Read a model that `save_model`, ``jaxgdm fit`` or ``jaxgdm plan`` wrote."""
    return load_with_coding(path)[0]


def load_with_coding(path: PathLike) -> tuple[Model, Coding]:
    """A model, and how the records that it was learnt from were spelt."""
    with located(path):
        try:
            data = json.loads(read_text(path))
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: it is not JSON ({error.msg.lower()})") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        check_format(data, _FORMAT)
        if data.get("kind") != "model":
            raise InputError('kind: it should be "model"')
        stored = parse(_Stored, data)
        model = stored.build()
        coding = (stored.records or CodingSection(states=list(model.states))).build()
        return model, coding_for(model, coding)
