"""The processor, and the cores and the memory that this process may use."""

import contextlib
import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
_TRAITS = "model", "flags", "Features", "CPU part"  # of x86 and of ARM


def usable_cores() -> int:
    """Those that it may run on, or its CPU quota, rounded up, if that is less."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def machine_memory() -> int:
    """In bytes: the machine's, or the container's or the job's if that is less."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def processor() -> list[str]:
    """What tells this kind from one that would run other machine code. Only Linux says, so elsewhere it is the host."""
    traits = {line for line in _lines(Path("/proc/cpuinfo")) if line.startswith(_TRAITS)}
    return sorted(traits) or [platform.node(), platform.machine(), platform.processor()]


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups, of version 1 or 2, and of all above them, whose limits bind it too."""
    paths = {}
    for _, controllers, path in (line.split(":", 2) for line in _lines(_PROCESS / "cgroup") if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, system = (part.split(" ") for part in line.partition(" - ")[::2])
        kind = system[0]
        if kind not in paths or (kind == "cgroup" and controller not in system[-1].split(",")):
            continue
        root, folder = map(_unescaped, mount[3:5])
        yield Path(folder)
        # A container mounts only its own branch of the tree, and may name it by a path from outside.
        if paths[kind].is_relative_to(root) and ".." not in (below := paths[kind].relative_to(root).parts):
            yield from (Path(folder, *below[: depth + 1]) for depth in range(len(below)))


def _unescaped(path: str) -> str:
    """The kernel writes a space in a mount's path as \\040."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):  # absent, as everywhere but on Linux
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def _numbers(*paths: Path) -> list[int]:
    """What the files hold, or nothing if they set no limit, which they write as "max" or -1."""
    words = [word for path in paths for line in _lines(path) for word in line.split()]
    return [int(word) for word in words] if all(word.isdecimal() and int(word) > 0 for word in words) else []
