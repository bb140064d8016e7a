import gc
import os

# Tests run side by side, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import reference_cases
from hypothesis import HealthCheck, settings

import gmlib as gm

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    """What has been imported stays, and searching it for garbage takes 8% of the tests' time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def paper():
    return reference_cases.problem("paper")


@pytest.fixture(scope="session")
def uniform(paper):
    return gm.solve(paper)


@pytest.fixture(scope="session")
def ira(paper):
    return gm.solve(paper, allocation=gm.IRA(beta=0.7, tolerance=1e-2))


@pytest.fixture(scope="session")
def noisy():
    return gm.solve(reference_cases.problem("noisy_paper"))


@pytest.fixture
def no_screen(monkeypatch):
    """Draw off screen, and close the figures afterwards."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield
    plt.close("all")
