"""Filling the page templates."""

from typing import Any

import jinja2

import jaxgdm
from jaxgdm.report import wording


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
