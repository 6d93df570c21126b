"""How much memory a process may use."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroups v2 and v1


@functools.cache
def usable_memory() -> int:
    """In bytes: the machine's, or less where a scheduler or a container sets a cgroup limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # absent, or the word "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Where the limits on this process's cgroup and those above it may be."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in _LIMIT_FILES:
                group = Path(name.lstrip("/"))
                for level in (group, *group.parents):
                    yield _CGROUPS / controller / level / _LIMIT_FILES[controller]
