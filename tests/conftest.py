import os

import psutil
import pytest

# Before numpy loads: the suite runs in parallel, and its matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Container images often set this, and then each process of the suite compiles Estimesh anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    # Parallel workers share one, so that a design which many tests need is made once.
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["ESTIMESH_CACHE_DIR"] = str(run / "cache")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, as the tests that run by the clock mostly sleep."""
    return psutil.cpu_count() + 1
