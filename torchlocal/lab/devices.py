"""Choosing the device of a run."""

import warnings
from typing import NamedTuple

import torch

from systems.base import WORKING_COPIES
from systems.nematic import gpu
from torchlocal.core import memory
from torchlocal.lab.tasks import Task

# Estimates, from the cost of a launch and of starting CUDA; neither has been measured on a GPU.
FEWEST_PER_LAUNCH = 2**16  # values; with fewer, a CPU is done before the next launch begins
FEWEST_PER_TRIAL = 2**24  # values updated; with fewer, a CPU is done before the GPU has started


class Choice(NamedTuple):
    """A device, and a sentence that says which it is and why."""

    device: torch.device
    note: str


def choose(name: str | None, task: Task) -> Choice:
    """The device called `name`. By default CUDA, if `task` is large and runs there, or the CPU."""
    if name is not None:
        if fault := _fault(name, task.dtype):
            present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
            raise ValueError(f"--device {name} {fault}; choose from {', '.join(present)}.")
        return Choice(torch.device(name), f"Computing on {name}.")
    cpu, cuda, work = torch.device("cpu"), torch.device("cuda"), task.work()
    if not torch.cuda.is_available():
        return Choice(cpu, "Computing on the CPU.")
    if work.breadth < FEWEST_PER_LAUNCH or work.breadth * work.steps < FEWEST_PER_TRIAL:
        return Choice(cpu, "Computing on the CPU: the run is too small to gain from --device cuda.")
    if fault := _fault("cuda", task.dtype) or _unfit(cuda, task):
        return Choice(cpu, f"Computing on the CPU: cuda {fault}.")
    return Choice(cuda, "Computing on cuda, as the run is large; --device cpu overrides that.")


def _fault(name: str, dtype: torch.dtype) -> str | None:
    """Why nothing can be computed there, if so. A GPU may be present, and too old or taken."""
    try:
        ones = torch.ones(2, 2, dtype=dtype, device=name)
        (ones @ ones).sum().item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # each has its own
        cause = str(error).strip().partition("\n")[0][:100].rstrip(". ")
        return f"cannot compute in {str(dtype).removeprefix('torch.')} here ({cause})"
    return None


def _unfit(device: torch.device, task: Task) -> str | None:
    if WORKING_COPIES * task.work().stored * task.dtype.itemsize > memory.total(device):
        return "has too little memory for this run"
    with warnings.catch_warnings(action="ignore"):  # they would say that it runs there
        is_slow = task.work().needs_triton and not gpu.works(device, task.dtype)
    return "would be slower without a working Triton" if is_slow else None
