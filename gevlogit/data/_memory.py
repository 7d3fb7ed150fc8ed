"""How much memory there is: in the machine, and under the process's and container's limits."""

from __future__ import annotations

import math
import os
import sys
from functools import cache
from pathlib import Path


def machine_memory() -> int:
    """Bytes in the machine, or 64 GiB if that is unknown."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 64 * 2**30


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


@cache
def container_limit(root: Path = Path("/")) -> float:
    """The tightest limit on this process's control group or its parents, in version 1 or 2."""
    mount, limits = root / "sys/fs/cgroup", []
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            top, file = mount, "memory.max"
        elif "memory" in controllers.split(","):
            top, file = mount / "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container often sees its own group at the top, whatever path the host gives it.
        own = Path(group.lstrip("/"))
        limits += [_read(top / folder / file) for folder in (own, *own.parents)]
    return min((int(limit) for limit in limits if limit.isdigit()), default=math.inf)


def allowance() -> float:
    """Bytes that the process may still take under its own and its container's limits."""
    if sys.platform == "win32":
        return math.inf
    import resource

    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits = [math.inf if limit == resource.RLIM_INFINITY else limit for limit in own]
    limits.append(container_limit())
    if min(limits) == math.inf:
        return math.inf
    pages = _read(Path("/proc/self/statm")).split() or ["0"] * 6
    mapped, resident, shared, _, _, data = (int(n) * resource.getpagesize() for n in pages[:6])
    used = (mapped, data, resident - shared)
    return max(min(limit - taken for limit, taken in zip(limits, used, strict=True)), 0)
