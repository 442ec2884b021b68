"""How much memory there is. On the CPU, the limit of a container or a batch job counts."""

import functools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

ROOT = Path("/")
LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # control groups, version 2 and 1
ULIMITS = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}  # -v and -d, and what counts against each


def total(device: torch.device) -> int:
    """The bytes that `device` has."""
    return _own(device) or min([psutil.virtual_memory().total, *_limits(), *_left_by_ulimit()])


def room(device: torch.device) -> int:
    """The most bytes that a new tensor on `device` could have."""
    if own := _own(device):  # not what is free, which leaves out torch's own reserve
        return own
    used = psutil.Process().memory_info().rss
    left = [psutil.virtual_memory().available, *(limit - used for limit in _limits())]
    return max(min([*left, *_left_by_ulimit()]), 0)


@functools.cache
def _own(device: torch.device) -> int | None:
    """`None` for a device that shares the CPU's, as Apple's does."""
    ask = getattr(getattr(torch, device.type, None), "mem_get_info", None)
    return ask(device)[1] if ask else None


def _left_by_ulimit() -> Iterator[int]:
    """`ulimit -v` and `-d` count all that is mapped, of which torch alone takes gigabytes."""
    process = psutil.Process()
    for name, part in ULIMITS.items():
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            yield max(limit - getattr(process.memory_info(), part), 0)


def _limits() -> Iterator[int]:
    """What a container or a batch job allows this process."""
    with suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, kind, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents) if kind in LIMITS else ():
                with suppress(OSError, ValueError):
                    file = ROOT / f"sys/fs/cgroup/{kind}/{folder}/{LIMITS[kind]}"
                    yield int(file.read_text())
