import jax
import pytest


@pytest.fixture(autouse=True)
def double_precision():
    """The engine sets this for a kernel, and these tests call the numerics without it."""
    with jax.enable_x64(True):
        yield
