import warnings
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import jaxstage as js

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", params=["fused", "xla"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def shared():
    """Finds a file of published data, which the repository may not hold."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is not in the folder shared beside the repository")
        return path

    return find


@pytest.fixture
def failures_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstageWarning)
        yield
