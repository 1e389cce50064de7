"""The command as a process of its own."""

import json
import os
import signal
import subprocess
import sys

import pytest

from jaxgdm.cli import process

COMMAND = [sys.executable, "-m", "jaxgdm"]


def environment(cache):
    own = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    return own | {"JAXGDM_CACHE": str(cache)}


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    timed = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(timed, capture_output=True, text=True, check=True, env=environment(""))
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jaxgdm" in done.stdout and "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}


def test_an_interruption_leaves_earlier_results(tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    arguments = [*COMMAND, "plan", "pump", "--out", tmp_path]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, env=environment("")) as run:
        assert run.stderr.readline().endswith("...\n")
        run.send_signal(signal.SIGINT)
        assert run.wait() == 130 and "Traceback" not in run.stderr.read()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_devices_names_the_platform_and_the_cache(tmp_path):
    arguments = [*COMMAND, "devices", "--json"]
    found = json.loads(subprocess.check_output(arguments, env=environment(tmp_path)))
    assert found["devices"] and found["cache"] == str(tmp_path)


def test_only_the_oldest_programs_are_dropped_from_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_CACHE_BYTES", 25)
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes.txt"]):
        (tmp_path / name).write_text("0123456789")
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    process._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"a-cache", "b-cache", "notes.txt"}
