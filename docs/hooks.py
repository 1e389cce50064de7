"""Lists a package's public names for the API reference: mkdocstrings cannot see lazy exports."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def _members(marker: re.Match[str]) -> str:
    package = marker[1]
    stub = ast.parse((ROOT / package.replace(".", "/") / "__init__.pyi").read_text())
    imports = [line for line in stub.body if isinstance(line, ast.ImportFrom) and line.module]
    homes = {
        each.name: f"{package}.{line.module}" if line.level else line.module
        for line in imports
        for each in line.names
    }
    return "\n\n".join(f"::: {homes[name]}.{name}" for name in sorted(homes))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Replace each ``<!-- public: PACKAGE -->``."""
    return re.sub(r"<!-- public: ([\w.]+) -->", _members, markdown)
