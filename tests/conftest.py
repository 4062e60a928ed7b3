import gc
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The test workers fill the cores, and BLAS's own threads would only fight them.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# A shell starts its background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parent.parent


def pytest_collection_finish():
    """The libraries leave a million objects that never die. Spare the garbage collector its rounds among them."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("BAYESFERT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test data are absent: set BAYESFERT_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    """Some tests count pyplot's figures, which would otherwise depend on the tests before them."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
