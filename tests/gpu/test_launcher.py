"""The launcher, on a stand-in for the driver: parts, pauses, several GPUs, and every way to fail."""

import gc
import re
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxstage as js
from jaxstage import checkup, cli
from jaxstage.engine import Kernel, Runner, cuda, runner
from jaxstage.engine.cuda import launcher
from tests.gpu import stand_in
from tests.gpu.stand_in import standing_in

bindings = pytest.importorskip("cuda.bindings.driver", reason="NVIDIA's bindings are not installed")


@js.discrete(state=dict(N=0.1), params=dict(r=1.5))
def beverton_holt(t, y, p):
    return dict(N=p.r * y.N / (1 + (p.r - 1) * y.N))


def scan(backend, members=100, t=(1, 7), **options):
    """Checked against the closed form."""
    r = np.linspace(1.01, 2, members)
    result = js.simulate(beverton_holt, js.grid(r=r), t=t, backend=backend, **options)
    np.testing.assert_allclose(result.N, 1 / (1 + 9 * r[:, None] ** -np.array(t, float)), rtol=1e-12)
    return result


@pytest.fixture
def eager(monkeypatch):
    """`auto` tries a GPU on any batch."""
    for module in (cuda, cuda.rule):
        monkeypatch.setattr(module, "FEWEST_MEMBERS", 1)
    for name in ("is_faster", "is_worth_loading"):
        monkeypatch.setattr(cuda.rule, name, lambda *_: True)


@pytest.mark.parametrize("members", [1, 31, 33, 64, 4097, 20_000])
def test_any_number_of_members(members):
    with standing_in() as driver:
        assert scan("cuda", members).attrs["backend"] == "cuda"
    assert sum(threads for _, threads in driver.launches) < 1.1 * members + 64


def test_a_long_run_is_many_short_launches():
    with standing_in(tick=launcher.SLICE_CYCLES // 100) as driver:
        scan("cuda", t=(1, 5000))
    assert 45 <= len(driver.launches) <= 55


def test_a_launch_has_a_few_waves_of_threads_at_most():
    with standing_in() as driver:
        doubled = Runner("cuda")(Kernel(lambda x: 2 * x), np.arange(50_000.0))
    np.testing.assert_array_equal(doubled, 2 * np.arange(50_000))
    resident = driver.multiprocessors * stand_in.RESIDENT_BLOCKS * cuda.gpus.BLOCK_THREADS
    assert max(threads for _, threads in driver.launches) <= 4 * resident


def test_every_gpu_is_used_and_streams_overlap():
    with standing_in(devices=3) as driver:
        scan("cuda", 30_000)
    assert {device for device, _ in driver.launches} == {0, 1, 2}
    assert driver.most_busy_streams > 1


@pytest.mark.parametrize("limit", ["memory", "free"])
def test_a_full_device_means_smaller_parts(limit):
    with standing_in() as roomy:
        scan("cuda", 500)
    with standing_in(**{limit: 40_000}) as full:
        scan("cuda", 500)
    assert len(full.launches) > len(roomy.launches)


def test_threads_take_turns_with_the_last_of_the_memory():
    with standing_in() as roomy:
        scan("cuda", 32)
    (least,) = roomy.allocations.values()
    with standing_in(free=least.size):
        scan("cuda", 3000)


def test_a_forked_process_keeps_to_its_cpu(eager, monkeypatch):
    with standing_in():
        scan("cuda")
        monkeypatch.setattr("os.getpid", lambda: 0)
        assert scan("auto").attrs["backend"] == "fused"
        with pytest.raises(RuntimeError, match="spawn"):
            scan("cuda")


def test_cuda_reports_a_bad_gpu_once_and_then_uses_the_other():
    with standing_in(devices=2, after_launch=spoil(np.float32)):
        with pytest.raises(RuntimeError, match="GPU 0"):
            scan("cuda")
        assert [scan("cuda").attrs["backend"] for _ in range(2)] == ["cuda", "cuda"]


def test_a_device_with_no_room_is_used_again_once_it_has_some():
    with standing_in(free=100) as driver:
        with pytest.raises(RuntimeError, match="OUT_OF_MEMORY"):
            scan("cuda")
        driver.free = np.inf
        scan("cuda")


def test_memory_and_modules_are_reused_or_given_back():
    with standing_in() as driver:
        for _ in range(3):
            scan("cuda")
        assert (len(driver.allocations), len(driver.pinned), len(driver.streams), len(driver.modules)) == (1, 1, 1, 1)
        for key in [key for key in runner._programs if key[0] == "cuda"]:
            del runner._programs[key]
        gc.collect()
        scan("cuda")
        assert (driver.calls["cuModuleLoadData"], len(driver.modules)) == (2, 1)


def documented(function):
    """The codes that NVIDIA's documentation lists for a call, and that are failures."""
    text = getattr(bindings, function).__doc__.partition("Returns\n")[2].partition("See Also")[0]
    return sorted(set(re.findall(r"CUDA_ERROR_(\w+)", text)) - {"NOT_READY"})


# Any call may also return an earlier kernel's error, of which these are the documented kinds.
OF_A_KERNEL = "ILLEGAL_ADDRESS LAUNCH_FAILED LAUNCH_TIMEOUT MISALIGNED_ADDRESS ILLEGAL_INSTRUCTION ECC_UNCORRECTABLE"
GIVING_BACK = (
    "cuCtxPopCurrent",
    "cuModuleUnload",
    "cuStreamSynchronize",
    "cuStreamDestroy",
    "cuMemFree",
    "cuMemFreeHost",
)


@pytest.mark.parametrize("function", [name for name in stand_in.FUNCTIONS if name not in GIVING_BACK])
def test_each_documented_failure(function, eager):
    codes = documented(function) + OF_A_KERNEL.split() * (function == "cuStreamQuery")
    assert codes
    for code in codes:
        with (
            standing_in(failures={function: code}),
            pytest.raises(RuntimeError, match=f"{function} gave CUDA_ERROR_{code}"),
        ):
            scan("cuda")
        with standing_in(failures={function: code}), pytest.warns(js.JaxstageWarning, match=code):
            result = scan("auto")
        assert result.attrs["backend"] == "fused" and code in result.attrs["backend_reason"]


@pytest.mark.parametrize("function", GIVING_BACK)
def test_a_failure_to_give_back_loses_nothing_and_hides_no_error(function):
    for code in documented(function):
        with standing_in(failures={function: code}) as driver:
            scan("cuda", 40)
            for key in [key for key in runner._programs if key[0] == "cuda"]:
                del runner._programs[key]
            gc.collect()  # a module is given back once its kernel is gone
            scan("cuda", 400)
            driver.failures["cuLaunchKernel"] = "LAUNCH_FAILED"
            with pytest.raises(RuntimeError, match="LAUNCH_FAILED"):
                scan("cuda")
        assert driver.calls[function]


def spoil(change, on=(0,)):
    """Changes each number on a device that could be a density."""

    def after_launch(device, memory):
        numbers = memory.view(float)
        if device in on:
            is_density = (numbers > 0.1) & (numbers < 1)
            numbers[is_density] = change(numbers[is_density])

    return after_launch


@pytest.mark.parametrize("change", [lambda x: x * np.nan, lambda x: 0 * x, np.float32, lambda x: np.nextafter(x, 1)])
def test_wrong_numbers_are_never_returned(change, eager):
    with standing_in(after_launch=spoil(change)), pytest.raises(RuntimeError, match="for the CPU's"):
        scan("cuda")
    with standing_in(after_launch=spoil(change)) as driver:
        for _ in range(2):
            with pytest.warns(js.JaxstageWarning, match=r"GPU 0 \(Stand-in\), it gave"):
                assert scan("auto").attrs["backend"] == "fused"
        assert len(driver.launches) == 1


def test_one_bad_gpu_leaves_the_work_to_the_other(eager):
    with standing_in(devices=2, after_launch=spoil(np.float32)), pytest.warns(js.JaxstageWarning, match="GPU 0"):
        assert [scan("auto").attrs["backend"] for _ in range(3)] == ["fused", "cuda", "cuda"]


def test_local_memory_is_budgeted(eager):
    """The driver sets it aside for 4 × 2,048 threads."""
    with standing_in(memory=400_000) as roomy:
        scan("cuda", 500)
    with standing_in(memory=400_000, local_bytes=24) as spilling:
        scan("cuda", 500)
    assert len(spilling.launches) > len(roomy.launches)
    with standing_in(local_bytes=500_000) as driver:
        with pytest.raises(RuntimeError, match=r"4\.1 GB of local memory, of the card's 8 GB"):
            scan("cuda")
        with pytest.warns(js.JaxstageWarning, match="local memory"):
            assert scan("auto").attrs["backend"] == "fused"
        assert not driver.launches and not cuda.local_gpus().gpus[0].fault


@pytest.mark.parametrize(
    ("machine", "cause"), [(dict(devices=0), "finds no GPU"), (dict(capability=(5, 2)), "6.0 or more")]
)
def test_without_a_gpu_cuda_says_why_and_auto_says_nothing(machine, cause, eager, tmp_path):
    with standing_in(**machine):
        with pytest.raises(RuntimeError, match=cause):
            scan("cuda", store=tmp_path / "scan.zarr")
        assert scan("auto").attrs["backend_reason"] == ""
    assert not list(tmp_path.iterdir())


def test_a_second_process_takes_its_ptx_from_the_disk_and_answers_ctrl_c():
    with standing_in():
        js.simulate(js.catalog.lpa, t=1, backend="cuda")
    script = """
import signal, time, jaxstage as js, jaxstage.compiler.gpu.ptx_kernel
from tests.gpu.stand_in import standing_in
jaxstage.compiler.gpu.ptx_kernel.ptx_of = None
signal.signal(signal.SIGINT, signal.default_int_handler)
with standing_in() as driver:
    js.simulate(js.catalog.lpa, t=1, backend="cuda")
    try:
        print(flush=True)
        js.simulate(js.catalog.lpa, t=10**13, backend="cuda")
    except KeyboardInterrupt:
        while jaxstage.engine.cuda.local_gpus().gpus[0].callers:
            time.sleep(0.01)
        print("stopped", flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        process.stdout.readline()
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "stopped\n"
        watchdog.cancel()


@pytest.mark.slow
def test_check_passes_a_sound_gpu_and_fails_a_bad_one(monkeypatch):
    monkeypatch.setattr(checkup, "_TIMED_SECONDS", 0)
    with standing_in():
        sound = CliRunner().invoke(cli.app, ["check", "--backend", "cuda", "--backend", "fused"])
    assert sound.exit_code == 0 and sound.output.count("right, relative") == 8 and "GPU 0 (Stand-in)" in sound.output
    with standing_in(after_launch=spoil(np.float32)):
        bad = CliRunner().invoke(cli.app, ["check", "--backend", "cuda"])
    assert bad.exit_code == 1 and "for the CPU's" in bad.output


def test_check_fails_on_a_wrong_answer_or_a_missing_back_end(monkeypatch):
    monkeypatch.setattr(checkup, "PROBLEMS", dict(skewed=lambda _: ([1.0, 2.00001], [1.0, 2.0])))
    wrong = CliRunner().invoke(cli.app, ["check", "--backend", "fused"])
    assert wrong.exit_code == 1 and "WRONG" in wrong.output
    with standing_in(devices=0):
        assert CliRunner().invoke(cli.app, ["check", "--backend", "cuda"]).exit_code == 1
