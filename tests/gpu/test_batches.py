"""Which work a GPU is given, and in what batches. The stand-in is an H100 with fewer and faster multiprocessors."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxstage as js
from benchmarks.gpu_cases import predator_map
from jaxstage.compiler import machine
from jaxstage.engine import Kernel, Runner, Variable, chunks, cuda, job, resources
from jaxstage.engine.devices import Accelerators
from tests.gpu.stand_in import H100_MULTIPROCESSORS, standing_in
from tests.gpu.test_launcher import scan


@pytest.fixture
def with_cores(monkeypatch):
    """So many, with AVX2."""

    def simulate(count):
        monkeypatch.setattr("os.sched_getaffinity", lambda _: range(count))
        monkeypatch.setattr(resources, "_core_quota", lambda: count)
        monkeypatch.setattr(cuda.rule, "machine", type("", (), dict(host=machine.host, register_width=lambda _: 4)))

    return simulate


@pytest.mark.parametrize(
    ("card", "threads", "teraflops"),  # from NVIDIA's data sheets, at the stand-in's clock
    [
        (dict(multiprocessors=H100_MULTIPROCESSORS), 33_792, 33.5),
        (dict(multiprocessors=108, capability=(8, 0)), 27_648, 9.7 * 2.42 / 1.41),
        (dict(multiprocessors=128, capability=(8, 9), float32_lead=64), 32_768, 1.29 * 2.042 / 2.52),
    ],
    ids=["H100", "A100", "RTX 4090"],
)
def test_a_cards_size_and_rate_come_from_its_driver(card, threads, teraflops):
    with standing_in(**card):
        (gpu,) = cuda.local_gpus().gpus
    assert gpu.threads == threads and 2 * gpu.rate == pytest.approx(1e12 * teraflops, rel=0.01)


@pytest.mark.parametrize("backend", ["auto", "cuda"])
@pytest.mark.parametrize("cores", [1, 16, 128])
def test_launches_fill_the_card_whatever_the_number_of_cores(with_cores, cores, backend):
    with_cores(cores)
    with standing_in() as driver:
        assert scan(backend, 16_384).attrs["backend"] == "cuda"
    assert len(driver.launches) <= 6 and min(threads for _, threads in driver.launches) >= 1024


def test_a_store_gets_the_same_launches_and_keeps_its_own_chunks(tmp_path):
    with standing_in() as driver:
        on_gpu = scan("auto", 16_384, store=tmp_path / "gpu.zarr")
    assert len(driver.launches) <= 6 and min(threads for _, threads in driver.launches) >= 1024
    assert on_gpu.N.chunks == scan("fused", 16_384, store=tmp_path / "cpu.zarr").N.chunks


def test_auto_leaves_a_small_scan_and_a_slow_card_alone(with_cores):
    with_cores(16)
    with standing_in(multiprocessors=H100_MULTIPROCESSORS) as driver:
        assert scan("auto", 2000).attrs["backend"] == "fused" and not driver.calls
        assert scan("auto", 16_000).attrs["backend"] == "fused" and not driver.retained
        assert scan("auto", 17_000).attrs["backend"] == "cuda"
    with standing_in(capability=(8, 9), float32_lead=64):
        with_cores(32)
        assert scan("auto", 5000).attrs["backend"] == "fused"
        with_cores(4)
        assert scan("auto", 5000).attrs["backend"] == "cuda"


@pytest.mark.parametrize("backend", ["auto", "cuda"])
def test_a_pass_over_few_members_stays_on_the_cores(with_cores, backend):
    with_cores(64)
    kernel, x = Kernel(lambda x, c: dict(y=c * x, c=c)), np.arange(4096.0)
    with standing_in() as driver:
        run = Runner(backend, is_wide=True)
        for count in (4096, 256, 150, 11):
            np.testing.assert_equal(run(kernel, x[:count], 3.0), dict(y=3 * x[:count], c=np.full(count, 3)))
    assert [threads for _, threads in driver.launches] == [4096, 256] and run.used.backends == {"cuda", "fused"}


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(1, 300), st.integers(1, 200), st.integers(0, 5)
)
def test_joined_chunks_cover_what_is_missing_once(shape, members, threads, gaps):
    space = js.grid(**{f"x{i}": np.arange(size) for i, size in enumerate(shape)})
    work = job.Work(None, {}, dict(x=Variable({})))
    scanned = type("", (), dict(space=space, work=work, chunk_range=(1, 1000)))
    regions = list(chunks.regions(space.shape, chunks._box(space.shape, members)))
    missing = [region for i, region in enumerate(regions) if not gaps or i % (gaps + 1)]
    positions = np.arange(space.size).reshape(space.shape)
    batches = list(chunks.joined(scanned, missing, Accelerators(1, threads)))
    assert [region for batch in batches for region in batch.chunks] == missing
    for batch in batches:
        assert sum(positions[region].size for region in batch.chunks) == positions[batch.whole].size
        for region in batch.chunks:
            np.testing.assert_array_equal(positions[batch.whole][batch.within(region)], positions[region])


@pytest.mark.slow
def test_the_readmes_map_gives_the_card_nine_tenths_of_its_steps_in_launches_that_half_fill_it(with_cores, monkeypatch):
    """One multiprocessor is 1/132 of an H100, and 87 × 87 is 1/132 of 1000 × 1000."""
    with_cores(16)
    left, choose = [], cuda.CudaProgram.where_fastest

    def noting(program, arguments):
        answer = choose(program, arguments)
        if answer.backend != "cuda":
            left.append((program, arguments._replace(cancelled=False)))
        return answer

    monkeypatch.setattr(cuda.CudaProgram, "where_fastest", noting)
    with standing_in(multiprocessors=1, tick=1) as driver:
        result = predator_map(87, "auto")
        (gpu,) = cuda.local_gpus().gpus
        well_placed = sum(trips for threads, trips in driver.trips if threads >= gpu.threads / 2)
        for program, arguments in left:  # to count the steps that the cores took
            cuda.launcher.launch(gpu, program._kernel(), arguments)
    assert well_placed > 0.9 * sum(trips for _, trips in driver.trips)
    assert result.attrs["backend"] == "cuda+fused"
    xr.testing.assert_equal(result, predator_map(87, "fused"))
