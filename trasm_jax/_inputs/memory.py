"""Refuse a dense problem that cannot fit, before anything is allocated."""

import contextlib
import os
from pathlib import Path

from trasm_jax._iteration.problem import Sizes
from trasm_jax._versions.devices import current_device

# The step's peak, as numbers of m×n and of n×n matrices.
JACOBIANS = 6
SQUARES = 12
VECTORS = 400  # The peak in vectors of length n, which counts only where there are no n×n matrices.
TRIVIAL = 2**26  # Any machine has this many bytes, so a smaller need is not checked.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def working_bytes(sizes: Sizes, itemsize: int, by_products: bool) -> int:
    others = VECTORS if by_products else SQUARES * sizes.n
    return itemsize * sizes.n * (JACOBIANS * sizes.m + others)


def fits(needed: int) -> bool:
    return needed <= TRIVIAL or needed <= available_bytes()


def check_fits(sizes: Sizes, needed: int) -> None:
    if not fits(needed):
        raise ValueError(
            f"x0 has {sizes.n} variables and the functions have {sizes.m} rows. A dense solve "
            f"needs about {needed / 2**30:.1f} GiB of memory, and {available_bytes() / 2**30:.1f} "
            "GiB is available. Pass sparse=True, or make the problem smaller."
        )


def available_bytes() -> float:
    """The memory of the device that the solve runs on."""
    return (current_device().memory_stats() or {}).get("bytes_limit") or host_bytes()


def host_bytes() -> float:
    """The least of the limits that the operating system reports."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                limits.append(max(0, cap - _pages_in_use(column) * resource.getpagesize()))
    return min(limits)


def _pages_in_use(column: int) -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[column])
    except OSError:
        return 0
