"""The memory that this process may still take: the computer's, or less in a container or a cluster job."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from clearstack.compute import cgroups

# The files that hold a limit and its use, and the prefix of the statistics: in version 2, and in version 1.
_LIMITS = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_memory() -> int:
    """Bytes that can be allocated before any limit is met."""
    return min(memory_limits().values())


def memory_limits() -> dict[str, int]:
    """The bytes that are left under each limit that applies, by its name."""
    limits = {"the computer": int(psutil.virtual_memory().available)}
    for name, left in ("the container or job", _cgroups()), ("the SLURM job", _slurm()), ("ulimit -v", _ulimit()):
        if found := list(left):
            limits[name] = max(0, min(found))
    return limits


def _cgroups() -> Iterator[int]:
    for group in cgroups.groups("memory"):
        for limit, usage, prefix in _LIMITS:
            if found := cgroups.numbers(group, limit):
                yield found[0] - sum(cgroups.numbers(group, usage)) + _file_cache(group, prefix)


def _file_cache(group: Path, prefix: str) -> int:
    """Cached files count as used, but give way to whoever needs the memory."""
    try:
        return sum(
            map(int, re.findall(rf"^{prefix}(?:in)?active_file (\d+)", (group / "memory.stat").read_text(), re.M))
        )
    except OSError:
        return 0


def _slurm() -> Iterator[int]:
    """Some clusters enforce a job's memory by polling, with no control group to read it from."""
    node, core, cores = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := node or core * max(cores, 1):
        yield mebibytes * 2**20 - psutil.Process().memory_info().rss


def _ulimit() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
