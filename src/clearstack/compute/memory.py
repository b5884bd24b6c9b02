"""The memory that this process may still take: the computer's, or less in a container or a cluster job."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except (OSError, UnicodeError):
        return
    for _, controllers, path in entries:
        if not controllers:
            root, limits, usage, prefix = _GROUPS, ["memory.max", "memory.high"], "memory.current", ""
        elif "memory" in controllers.split(","):
            root, limits, usage, prefix = (
                _GROUPS / "memory",
                ["memory.limit_in_bytes"],
                "memory.usage_in_bytes",
                "total_",
            )
        else:
            continue
        # A job's limit often sits on a parent group, and a container sees its own group as the root.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (root / each for each in (group, *group.parents)):
            for limit in limits:
                # A group without a limit has no such file, or "max" in it.
                with suppress(OSError, ValueError):
                    left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    if left < 2**60:
                        yield left + _file_cache(folder, prefix)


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
