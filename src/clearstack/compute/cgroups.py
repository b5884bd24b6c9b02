"""Linux control groups, through which containers and cluster jobs are limited."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def groups(controller: str) -> Iterator[Path]:
    """The folders, of either version, whose limits on "memory" or "cpu" bind this process. Some may not exist."""
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except (OSError, UnicodeError):
        return
    for _, controllers, path in entries:
        if not controllers or controller in controllers.split(","):
            # A job's limit often sits on a parent group, and a container sees its own group as the root.
            group = PurePosixPath(path.lstrip("/"))
            yield from (_ROOT / controllers / each for each in (group, *group.parents))


def numbers(group: Path, *names: str) -> list[int]:
    """The numbers in these files of a group; none if a file is missing or holds no limit."""
    try:
        values = [int(word) for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return values if all(0 <= value < 2**60 for value in values) else []
