import os

# Set before NumPy and Matplotlib load: tests run side by side, with no screen.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("TQDM_DISABLE", "1")
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(name, "1")
# Left alone, glibc returns each large array to the system, and faults its pages in again for the
# next. These reach the processes that start from here on, such as pytest-xdist's workers.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

import gc  # noqa: E402
import sys  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

gc.set_threshold(100_000)  # At the default of 700, looking for cycles takes 3% of the time.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Named in pyproject.toml, this would import the package before the lines above have run.
    config.addinivalue_line("filterwarnings", "error::qiskit_csst.CsstWarning")


def pytest_collection_finish():
    gc.freeze()  # Collections need not walk the imported libraries again and again.


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # Slow, and only a power cut would tell.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
