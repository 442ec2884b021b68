"""How much memory there is. `systems` imports nothing from here, and so has its own account."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

ROOT = Path("/")
LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # control groups, version 2 and 1


def room(device: torch.device) -> int:
    """The most bytes that a new tensor on `device` could have."""
    if ask := getattr(getattr(torch, device.type, None), "mem_get_info", None):
        return int(ask(device)[1])  # not what is free, which leaves out torch's own reserve
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(max(limit - used, 0) for limit in _limits())])


def _limits() -> Iterator[int]:
    """What a container or a batch job allows this process."""
    with suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, kind, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents) if kind in LIMITS else ():
                with suppress(OSError, ValueError):
                    file = ROOT / f"sys/fs/cgroup/{kind}/{folder}/{LIMITS[kind]}"
                    yield int(file.read_text())
