import contextlib
import os
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import jaxstage as js
from tests.gpu.stand_in import any_gpu

# Most of the tests' time goes to XLA's compiler, which is three times as quick like this.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))  # a later XLA ends at it
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0{OLD_EMITTERS}")
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each run has a new cache of compiled code, which its xdist workers and subprocesses inherit."""
    # A process gives this warning once, so as an error it would make a test depend on those before it.
    config.addinivalue_line("filterwarnings", "default:The fused back end cannot compile:jaxstage.JaxstageWarning")
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxstage-cache-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXSTAGE_CACHE"] = folder.name


def backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if backend_of(item) in ("xla", "cuda"):  # each of their kernels takes seconds to compile
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The stand-in for a GPU serves a test's fixtures of any scope, and no later test."""
    with any_gpu() if backend_of(item) == "cuda" else contextlib.nullcontext():
        return (yield)


@pytest.fixture(scope="session", params=["fused", "xla", "cuda"])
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
