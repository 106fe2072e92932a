"""Limits of Linux control groups, read from a tree that is laid out as the kernel's manual says."""

import psutil
import pytest

from jaxstage.engine import resources

JOB = "slurm/uid_7/job_9"
VERSION_1 = (
    f"7:cpu,cpuacct:/{JOB}/step_0\n4:memory:/{JOB}/step_0\n0::/\n",
    {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        f"memory/{JOB}/memory.limit_in_bytes": "LIMIT",
        f"memory/{JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100_000,
        f"cpu/{JOB}/cpu.cfs_quota_us": 250_000,
        f"cpu/{JOB}/cpu.cfs_period_us": 100_000,
    },
)
# A container sees its own group at the root, under a name that is not there.
CONTAINER_1 = (
    "4:memory:/docker/a1\n2:cpu:/docker/a1\n",
    {"memory/memory.limit_in_bytes": "LIMIT", "cpu/cpu.cfs_quota_us": 300_000, "cpu/cpu.cfs_period_us": 100_000},
)
VERSION_2 = (
    f"0::/{JOB}\n",
    {
        "slurm/memory.max": "LIMIT",
        f"{JOB}/memory.max": "max",
        "slurm/cpu.max": "max 100000",
        f"{JOB}/cpu.max": "250000 100000",
    },
)


@pytest.mark.parametrize(("memberships", "files"), [VERSION_1, CONTAINER_1, VERSION_2], ids=["1", "container", "2"])
def test_the_tightest_limit_of_a_group_or_its_parents_holds(memberships, files, tmp_path, monkeypatch):
    limit = psutil.Process().memory_info().rss + 200_000_000
    for name, content in {**files, "memberships": memberships}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}".strip().replace("LIMIT", str(limit)) + "\n", encoding="utf-8")
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIPS", tmp_path / "memberships")
    assert resources.free_memory() == pytest.approx(200_000_000, rel=0.2)
    assert resources._core_quota.__wrapped__() == 3
