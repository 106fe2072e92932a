"""The release's results and stores for ODEs. The files go by kind of model, so that each kernel is compiled once."""

import jax
import jax.numpy as jnp
import pytest

from tests.release import calls, checks, describe, models


@pytest.mark.parametrize("name", calls.ODE_SCANS)
def test_a_scan_gives_the_same_result(name):
    checks.check_scan(name)


@pytest.mark.parametrize("name", ["ode_fit", "ode_fit_equilibrium"])
def test_a_fit_gives_the_same_result(name):
    checks.check_fit(name)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("ode_pure_simulate", calls.INTEGRATED), ("ode_pure_equilibrium", calls.ROOT)]
)
def test_a_pure_function_gives_the_same_result_and_gradient(name, tolerance):
    checks.check_pure(name, tolerance)


def test_the_command_writes_the_same_table(tmp_path):
    today = describe.frame(calls.table_from_the_command(tmp_path))
    checks.assert_none(checks.differences(checks.RESULTS["command"], today, "table", calls.ROOT))


@pytest.mark.parametrize("name", calls.ODE_SCANS)
def test_a_finished_store_opens_and_is_accepted(name, tmp_path):
    checks.check_finished_store(name, tmp_path)


@pytest.mark.parametrize("name", [name for name, scan in calls.ODE_SCANS.items() if scan.copies])
def test_a_store_cut_short_is_finished(name, tmp_path):
    checks.check_store_cut_short(name, tmp_path)


OTHER_PONDS = {
    "constant array": lambda: models.closed_pond(death=(0.1, 0.3)),
    "custom_jvp": lambda: models.closed_pond(clip=jax.nn.relu6),
    "derived quantity": lambda: models.closed_pond(biomass=jnp.max),
    "value": lambda: calls.POND.replace(maturation=0.6),
}


@pytest.mark.parametrize("change", OTHER_PONDS)
def test_a_store_refuses_another_model(change, tmp_path):
    checks.check_refusal("ode_conserved_total", OTHER_PONDS[change](), tmp_path)


def test_a_refusal_under_another_jax_names_that_cause(tmp_path, monkeypatch):
    store = checks.unpacked("ode_conserved_total", tmp_path)
    monkeypatch.setattr(jax, "__version__", "0.10.99")
    with pytest.raises(ValueError, match=r"this is JAX 0\.10\.99"), checks.accepted(store):
        raise ValueError("The store holds a different scan.")
