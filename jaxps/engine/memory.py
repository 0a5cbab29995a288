"""Refusing work that cannot fit in memory, before any of it is done."""

import contextlib
import ctypes
import functools
import math
import sys
from pathlib import Path

import jax
import numpy as np

from jaxps.errors import InputError

# Any machine that can import JAX has this much.
_SURELY_FITS = 2**27
# The results, and a copy of them to summarise.
_COPIES = 2
_REUSED_BYTES = 31 * 2**20


def memory_limit() -> int:
    """The machine's memory in bytes, or what a container or `ulimit` allows this process."""
    import psutil

    limits = [psutil.virtual_memory().total, *_container_limits()]
    if sys.platform != "win32":
        import resource

        kinds = (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        limits += [resource.getrlimit(kind)[0] for kind in kinds]
    return min(limit for limit in limits if limit > 0)


def _container_limits() -> list[int]:
    """Those of this process's control group and its parents, as Docker and SLURM set them."""
    groups, limits = [Path("/")], []
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups += [Path(line.split(":", 2)[-1]) for line in lines]
    for group in {parent for own in groups for parent in (own, *own.parents)}:
        for file in (f"{group}/memory.max", f"/memory{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path(f"/sys/fs/cgroup{file}").read_text()))
    return limits


def share_of_mappings() -> float:
    """Return how much of Linux's limit on memory mappings is in use; 0 on other systems."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0


@functools.cache
def keep_freed_memory() -> None:
    """Free one large block, which is never touched.

    glibc then reuses freed blocks up to that size. It would otherwise map a chunk's arrays afresh
    in every call, and that takes a quarter of a replication's time.
    """
    with contextlib.suppress(MemoryError):
        np.empty(_REUSED_BYTES, np.uint8)


def return_freed_memory() -> None:
    """Have glibc give back what the compiler or a run has freed, and it keeps for each thread."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def how_many_fit(size: int, most: int) -> int:
    """How many things of `size` bytes, up to `most`."""
    return most if size * most <= _SURELY_FITS else min(most, memory_limit() // size)


def check_memory(size: int, what: str, advice: str) -> None:
    if not how_many_fit(size, 1):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and there is "
            f"{memory_limit() / 1e9:,.1f} GB. {advice}"
        )


def check_results(row: object, count: int, unit: str) -> None:
    """Refuse `count` results, each with the arrays or shapes of `row`, if they cannot be held."""
    size = 1 + _COPIES * sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(row))
    if not how_many_fit(count * size, 1):
        advice = f"At most {memory_limit() // size:,} fit."
        check_memory(count * size, f"The results of {count:,} {unit}s", advice)
