"""How much memory this process may still take: the least that any limit on it leaves."""

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class _Names(NamedTuple):
    """What one version of cgroups calls its figures."""

    limit: str  # a file
    use: str  # a file
    reclaimable: str  # a line of memory.stat


_NAMES_BY_CONTROLLER = {  # version 2 names no controller
    "": _Names("memory.max", "memory.current", "inactive_file"),
    "memory": _Names("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_on_host_bytes() -> float:
    """What is left for all the processes of a job together."""
    return min([float(psutil.virtual_memory().available), *_left_by_cgroups()])


def free_in_process_bytes() -> float:
    """What `ulimit -v` and `ulimit -d` leave."""
    used = psutil.Process().memory_info()
    uses = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
    left = math.inf
    for kind, used_bytes in uses.items():
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left = min(left, limit - used_bytes)
    return left


def _left_by_cgroups() -> Iterator[float]:
    """A limit may stand on this process's group, or on any group above it."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        for controller in set(controllers.split(",")) & set(_NAMES_BY_CONTROLLER):
            names = _NAMES_BY_CONTROLLER[controller]
            for above in (Path(group), *Path(group).parents):
                folder = _CGROUPS / controller / above.relative_to("/")
                with suppress(OSError, ValueError):  # no such group here, or no limit on it
                    limit = int((folder / names.limit).read_text())
                    yield limit - _held_bytes(folder, names)


def _held_bytes(folder: Path, names: _Names) -> int:
    """Return what a group uses and cannot give back, as far as that can be read."""
    held = 0
    with suppress(OSError, ValueError):
        held = int((folder / names.use).read_text())
        lines = (folder / "memory.stat").read_text().splitlines()
        statistics = dict(line.split() for line in lines)
        held -= int(statistics.get(names.reclaimable, 0))
    return held
