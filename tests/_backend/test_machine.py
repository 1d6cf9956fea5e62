"""Limits read from made-up trees of control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from jaxbda._backend import machine

GIB = 2**30
V2 = [("/", "unified", "cgroup2", "rw")]
V1 = [("/", "memory", "cgroup", "rw,memory"), ("/", "cpu,cpuacct", "cgroup", "rw,cpu,cpuacct")]
CASES = {
    "a job's limits, above its step's": (
        "0::/slurm/job/step",
        V2,
        {
            "unified/slurm/memory.max": 32 * GIB,
            "unified/slurm/job/memory.max": 4 * GIB,
            "unified/slurm/job/cpu.max": "250000 100000",
            "unified/slurm/job/step/memory.max": "max",
            "unified/slurm/job/step/cpu.max": "max 100000",
            "unified/slurm/other/memory.max": GIB,
        },
        (3, 4),
    ),
    "version 1, with a path for each controller": (
        "5:cpuset:/other\n4:memory:/slurm/job:7\n3:cpu,cpuacct:/batch/task\n0::/",
        V1 + V2,
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job:7/memory.limit_in_bytes": 2 * GIB,
            "cpu,cpuacct/batch/cpu.cfs_quota_us": 100000,
            "cpu,cpuacct/batch/cpu.cfs_period_us": 50000,
            "cpu,cpuacct/batch/task/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/batch/task/cpu.cfs_period_us": 100000,
        },
        (2, 2),
    ),
    "a container with a namespace": ("0::/", V2, {"unified/memory.max": GIB, "unified/cpu.max": "500 1000"}, (1, 1)),
    "a container that mounts its own branch": (
        "4:memory:/docker/abc/inner",
        [("/docker/abc", r"my\040groups", "cgroup", "rw,memory")],
        {"my groups/memory.limit_in_bytes": 8 * GIB, "my groups/inner/memory.limit_in_bytes": 3 * GIB},
        (16, 3),
    ),
    "a path from outside the mount": ("0::/../x", V2, {"unified/memory.max": 5 * GIB, "x/memory.max": GIB}, (16, 5)),
    "limits above the machine's": ("0::/", V2, {"unified/memory.max": 99 * GIB, "unified/cpu.max": "99 1"}, (16, 64)),
    "files that make no sense": ("nonsense\n0::/", V2, {"unified/memory.max": "", "unified/cpu.max": "1 0"}, (16, 64)),
}


@pytest.fixture(autouse=True)
def large_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(16), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GIB))


@pytest.mark.skipif(os.name == "nt", reason="the made-up tree has Linux's paths")
@pytest.mark.parametrize("case", CASES)
def test_the_tightest_limit_over_this_process_holds(case, tmp_path):
    groups, mounts, files, expected = CASES[case]
    lines = [f"9 1 0:9 {root} {tmp_path}/{at} rw shared:4 - {kind} x {options}" for root, at, kind, options in mounts]
    for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (machine.usable_cores(), machine.machine_memory() / GIB) == expected


def test_a_system_without_control_groups_has_the_whole_machine():
    assert (machine.usable_cores(), machine.machine_memory()) == (16, 64 * GIB)
