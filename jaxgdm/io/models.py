"""Stored models: versioned JSON, never pickles."""

import dataclasses
import json
from pathlib import Path
from typing import Literal

from jaxgdm.errors import InputError, located
from jaxgdm.io.files import PathLike, read_text, to_json, write_files
from jaxgdm.io.model_schema import ModelSection, model_as_data
from jaxgdm.io.schema import Name, Section, check_format, parse
from jaxgdm.learning.records import Coding
from jaxgdm.model.base import Model

_FORMAT = 1


class CodingSection(Section):
    """How a table spells its records."""

    asset: str = "asset"
    time: str = "time"
    state: str = "state"
    states: dict[str, list[Name]] | list[Name] = []
    missing: list[Name] = []

    def build(self) -> Coding:
        """The coding that the section describes."""
        groups = (
            self.states if isinstance(self.states, dict) else {name: [name] for name in self.states}
        )
        states = {name: tuple(values) for name, values in groups.items()}
        return Coding(self.asset, self.time, self.state, states, tuple(self.missing))


class _Stored(ModelSection):
    format: int
    kind: Literal["model"]
    records: CodingSection | None = None


def model_text(model: Model, coding: Coding | None = None) -> str:
    """The contents of a model's file."""
    records = {} if coding is None else {"records": dataclasses.asdict(coding)}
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
        return model, (stored.records or CodingSection(states=list(model.states))).build()
