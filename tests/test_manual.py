"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from jaxgdm.cli.main import app
from tests.cli.run import command

pytestmark = pytest.mark.usefixtures("quick_compile")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run_and_print_numbers(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(
        compile("".join(EXAMPLE.findall(page.read_text())), page.name, "exec"),
        {"__name__": "manual"},
    )
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed


def shell_examples():
    for page in PAGES:
        for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL):
            lines = [shlex.split(line, True) for line in block.replace("\\\n", " ").splitlines()]
            if commands := [words[1:] for words in lines if words[:1] == ["jaxgdm"]]:
                yield pytest.param(commands, id=page.name)


@pytest.mark.parametrize("commands", list(shell_examples()))
def test_commands_run_or_on_the_readers_own_files_parse(commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = typer.main.get_command(app).commands
    for name, *arguments in commands:
        if commands[0][0] == "example":
            assert command(name, *arguments).stdout
        else:
            assert known[name].make_context(name, arguments).params


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{page.name} links to {target}#{anchor}"
