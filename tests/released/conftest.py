import os

import pytest

pytest.register_assert_rewrite("tests.released.releases", "tests.released.checks")

from tests.released.releases import RELEASES, TODAY, install  # noqa: E402


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return install(request.param).check_imports()


@pytest.fixture(scope="session")
def today():
    return TODAY.check_imports()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Under CI, turn any skip in this folder into a failure, so that a shallow clone cannot pass unguarded."""
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"CI may not skip the tests of releases: {report.longrepr}"
    return report
