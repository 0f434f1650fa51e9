"""Every command's help and usage errors, which old releases of Typer get wrong."""

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from edge_master.cli.app import app
from tests.support.command import edge_master


@pytest.mark.parametrize("name", [*get_command(app).commands])
def test_help_is_plain_text_in_80_columns_with_examples_that_parse(name):
    result = CliRunner().invoke(app, [name, "--help"], terminal_width=78)  # Click's width on 80 columns
    assert result.exit_code == 0, result.output
    assert "Usage:" in result.output and "--verbose" in result.output
    assert "\\[" not in result.output
    assert max(map(len, result.output.splitlines())) <= 80
    examples = result.output.partition("\nExample")[2].splitlines()[1:]
    assert examples
    for example in examples:
        assert example.split()[:2] == ["edge-master", name]
        get_command(app).commands[name].make_context(name, example.split()[2:])


def test_the_list_of_commands_has_whole_summaries():
    shown = CliRunner().invoke(app, ["-h"], terminal_width=78).output
    assert max(map(len, shown.splitlines())) <= 80
    for command in get_command(app).commands.values():
        assert "".join(command.help.split("\n\n")[0].split()) in "".join(shown.split())


def test_options_are_grouped():
    sections = CliRunner().invoke(app, ["run", "--help"]).output.split("\n\n")
    for heading, flag in (("Options", "--model"), ("Agents", "--sim"), ("The plan", "--wire"), ("Pictures", "--mean")):
        assert any(section.startswith(heading) and f"\n  {flag} " in section for section in sections)


def test_a_missing_option_is_named(tmp_path):
    (line,) = edge_master("run frame.png --sim 1", cwd=tmp_path, status=2).stderr.splitlines()
    assert "Missing option '--model'" in line
