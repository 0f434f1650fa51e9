"""Every command's help and usage errors, which old releases of Typer get wrong."""

import pytest
from typer.testing import CliRunner

from edge_master.cli.app import app
from tests.support.command import edge_master


@pytest.mark.parametrize("name", [command.callback.__name__ for command in app.registered_commands])
def test_help_is_plain_text(name):
    result = CliRunner().invoke(app, [name, "--help"])
    assert result.exit_code == 0, result.output
    assert "Usage:" in result.output and "--verbose" in result.output
    assert "\\[" not in result.output


def test_a_missing_option_is_named(tmp_path):
    (line,) = edge_master("run frame.png --sim 1", cwd=tmp_path, status=2).stderr.splitlines()
    assert "Missing option '--model'" in line
