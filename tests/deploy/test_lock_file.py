"""The lock files fit pyproject.toml. `make lock` mends one that does not."""

import platform
import re
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from edge_master.deploy.bundle import ARCHITECTURES, LOCK_FILE, locked_versions, provisioning_folder
from tests.support.command import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DECLARED = [Requirement(text) for group in (PROJECT["dependencies"], *EXTRAS.values()) for text in group]
OLDEST_LOCK = ROOT / ".ci" / "constraints-oldest.txt"


def assert_locked(requirement, pins):
    """Return the locked version, which must satisfy the requirement."""
    name = canonicalize_name(requirement.name)
    assert name in pins, f"{requirement} is not locked: run make lock"
    (pin,) = pins[name].specifier
    assert pin.version in requirement.specifier, f"{requirement} is locked at {pin.version}: run make lock"
    return pin.version


@pytest.mark.parametrize("arch", ARCHITECTURES)
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
def test_every_declared_requirement_is_locked_within_its_bounds(arch, python):
    pins = locked_versions(arch, python)
    for requirement in DECLARED:
        assert_locked(requirement, pins)


def test_so_is_all_that_they_require():
    """A package's own requirements are known only where its locked version is installed, as it is under make."""
    pins = locked_versions(platform.machine(), "{}.{}".format(*sys.version_info))
    installed = {canonicalize_name(each.name): each for each in metadata.distributions()}
    waiting, seen = list(DECLARED), set()
    while waiting:
        requirement = waiting.pop()
        version, package = assert_locked(requirement, pins), installed.get(canonicalize_name(requirement.name))
        if package and package.version == version and str(requirement) not in seen:
            seen.add(str(requirement))
            for need in map(Requirement, package.requires or ()):
                if not need.marker or any(need.marker.evaluate({"extra": each}) for each in ("", *requirement.extras)):
                    waiting.append(need)
    if not seen:
        pytest.skip("no package is installed at its locked version")


@pytest.mark.parametrize("text", PROJECT["dependencies"] + EXTRAS["heic"] + EXTRAS["provision"])
def test_make_oldest_installs_exactly_the_lower_bound(text):
    requirement = Requirement(text)
    (bound,) = (Version(each.version) for each in requirement.specifier if each.operator == ">=")
    pins = re.findall(rf"^{canonicalize_name(requirement.name)}==(\S+)$", OLDEST_LOCK.read_text(), re.MULTILINE)
    assert list(map(Version, pins)) == [bound], "run make lock, with a lower bound that is a release"


@pytest.mark.parametrize("path", [provisioning_folder() / LOCK_FILE, OLDEST_LOCK], ids=["newest", "oldest"])
def test_it_holds_only_pins_and_names_no_host(path):
    text = path.read_text()
    assert not re.search(r"[/@]|--|[a-z]\.[a-z]", text)  # no URL, path, option of pip or domain, even in a comment
    for line in text.splitlines():
        assert re.fullmatch(r"#.*|[a-z0-9-]+==[0-9][\w.]*( ; .+)?", line)
