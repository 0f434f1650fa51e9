"""What shortens a run of the whole suite."""

import gc
from collections import Counter

import pytest

# These have few tests and take long. If they came last, the other workers would have nothing to do meanwhile.
LONG_FILES = (
    "tests/execution/test_auto.py",
    "tests/execution/test_chaos.py",
    "tests/deploy/test_bundle.py",
    "tests/cli/test_installed.py",
    "tests/cli/test_quantise.py",
    "tests/cluster/test_partition.py",
    "tests/sources/test_v4l2.py",
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Under `--no-loadscope-reorder`, hand out the long files first, and then those with the most tests."""
    if not config.getoption("loadscopereorder", True):
        files = {item: item.nodeid.partition("::")[0] for item in items}
        sizes = Counter(files.values())
        items.sort(key=lambda item: (files[item] not in LONG_FILES, -sizes[files[item]], files[item]))


def pytest_collection_finish():
    """Every full collection would otherwise walk through all the modules and tests."""
    gc.collect()
    gc.freeze()
