import json

from typer.testing import CliRunner

from jaxgdm.cli.main import app


def command(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*arguments):
    return json.loads(command(*arguments, "--json").stdout)
