"""The command, installed away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support.command import ROOT, edge_master, records

ONE_LATE = "--model resnet18 --sim 3 --tolerate 1 --plan every-conv --code crme --fault 0:delay=2"


def pip(*words):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *words], check=True)


def from_a_wheel(source):
    pip("wheel", "--no-deps", "--wheel-dir", source.parent, source)
    return next(source.parent.glob("*.whl"))


def from_git(source):
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *words], cwd=source, check=True)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [from_a_wheel, from_git])
def test_the_main_job_runs(folder, tmp_path_factory, package):
    source, home = tmp_path_factory.mktemp("build") / "fcdcc", tmp_path_factory.mktemp("venv")
    for name in ("edge_agent", "edge_master", "models"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    venv.create(home, symlinks=True)
    pip("--python", home / "bin/python", "install", "--no-deps", package(source))
    shutil.rmtree(source)
    # This lends the dependencies. Their folder's own .pth files, which lead to the checkout, are not read.
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    where = {"cwd": folder, "env": {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}}
    find = [home / "bin/python", "-c", "import edge_master; print(edge_master.__file__)"]
    assert subprocess.check_output(find, text=True, **where).startswith(str(packages))
    assert edge_master("--version", command=[home / "bin/edge-agent"], **where).stdout.startswith("edge-agent ")
    (record,) = records(edge_master(f"run coffee.png {ONE_LATE} --json", command=[home / "bin/edge-master"], **where))
    assert record["top"][0]["label"] == "espresso"
    assert record["rounds"]["coded"] == 20
    assert record["remote_share"] > 0.5
