"""The ``jaxgdm`` command."""

from typing import Annotated

import typer

import jaxgdm
from jaxgdm.cli import fit_commands, prognosis_commands, study_commands, supervision_commands

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for _command in (
    study_commands.plan,
    study_commands.evaluate,
    study_commands.optimize,
    study_commands.simulate,
    fit_commands.fit,
    fit_commands.score,
    prognosis_commands.predict,
    supervision_commands.diagnose,
    prognosis_commands.schedule,
    prognosis_commands.policies,
    study_commands.example,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxgdm {jaxgdm.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """From inspection records to maintenance plans. Try: jaxgdm plan demo --out plan"""  # noqa: D415


def main() -> None:
    """Run the command."""
    app(prog_name="jaxgdm")
