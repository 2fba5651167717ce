import gc
import os
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def pytest_collection_finish():
    """Spare the collector all that the imports have made, which it would search again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    """Fail a test that tries to look up another host, even if a library swallows the error."""
    attempts, look_up = [], socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        if host not in (None, "", "localhost", "127.0.0.1", "::1", socket.gethostname()):
            attempts.append(host)
            raise OSError("tests may not use the network")
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    yield
    assert not attempts


@pytest.fixture(scope="session")
def shared():
    """The folder of real and independently simulated data."""
    if not (folder := os.environ.get("BAYESCAL_TEST_DATA")):
        pytest.skip("BAYESCAL_TEST_DATA does not name the folder of test data")
    return Path(folder)


@pytest.fixture
def run(capsys):
    """Run the command line in this process. Return its status and all that it printed."""
    from bayescal.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return call


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """data.uvh5 and model.uvh5 of the small mock observation."""
    from tests.mocks import small_mock

    folder = tmp_path_factory.mktemp("mock")
    small_mock().write(folder)
    return folder


@pytest.fixture(autouse=True)
def _every_warning_has_a_code(monkeypatch):
    """Fail a test in which bayescal itself gives a warning that no code names."""
    from bayescal.calibration.redundant import solving
    from bayescal.results.solution import Solution

    def checked(**arguments):
        solution = Solution(**arguments)
        assert "other" not in solution.warning_codes, solution.warnings
        return solution

    monkeypatch.setattr(solving, "Solution", checked)
