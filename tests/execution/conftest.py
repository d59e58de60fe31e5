import logging

import pytest

from tests.execution.loopback import BACKEND, Loopback, connect, fast_clock, guard
from tests.execution.trials import limits


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.ERROR, "qiskit_ibm_runtime")


@pytest.fixture
def server():
    with Loopback() as loopback:
        yield loopback


@pytest.fixture
def clock():
    with fast_clock() as fake:
        yield fake


@pytest.fixture
def service(server, clock):
    with guard(server.port):
        yield connect(server.port)


@pytest.fixture
def device(service):
    return service.backend(BACKEND)


@pytest.fixture
def small_jobs():
    """Limits at which the small experiment takes three jobs."""
    with limits(pubs=2, shots=24):
        yield
