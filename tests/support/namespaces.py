"""The benchmarks' private network, for tests."""

from contextlib import contextmanager

import pytest

from benchmarks import namespaces


@contextmanager
def network(agents):
    """Skips the test where namespaces cannot be made. End the processes that run inside before leaving."""
    try:
        with namespaces.network(agents) as hosts:
            yield hosts
    except namespaces.UnavailableError as error:
        pytest.skip(str(error))
