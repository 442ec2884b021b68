"""Running on several processes under `torchrun`."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

Value = TypeVar("Value")
Result = TypeVar("Result")


def started() -> bool:
    """Whether there is a process group."""
    return dist.is_available() and dist.is_initialized()


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    return (dist.get_rank(), dist.get_world_size()) if started() else (0, 1)


def writes() -> bool:
    """Whether this process writes files and progress: rank 0, or the only process."""
    return place()[0] == 0


def take_own_gpu() -> None:
    """NCCL sends from the current GPU, which is the same for all ranks until they choose."""
    if dist.get_backend_config() == "cuda:nccl" and torch.cuda.current_device() == 0:
        local = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
        torch.cuda.set_device(local % torch.cuda.device_count())


def gather(value: Value) -> list[Value]:
    """Every rank's `value`, in the order of the ranks. All ranks must call this."""
    values = [value] * place()[1]
    if len(values) > 1:
        take_own_gpu()
        dist.all_gather_object(values, value)
    return values


def sweep(run: Callable[[Value], Result], values: Iterable[Value]) -> list[Result]:
    """`[run(value) for value in values]`, shared among the processes (ranks) of `torchrun`.

    Every rank gets all the results, in order. Without `torch.distributed` it is a plain loop.

    Example:
        >>> sweep(lambda tau: 2 * tau, [0.1, 0.2])
        [0.2, 0.4]
    """
    jobs, (rank, ranks) = list(values), place()
    if ranks > 1:
        take_own_gpu()  # so that "cuda" in `run` is this rank's too
    try:
        results = [run(job) for job in jobs[rank::ranks]]
    except Exception as error:
        gather(f"rank {rank} failed with {error!r}")  # or the others wait for a timeout
        raise
    shares: list[Any] = gather(results)
    if failures := [share for share in shares if isinstance(share, str)]:
        raise RuntimeError(f"The sweep is incomplete: {'; '.join(failures)}.")
    return [shares[index % ranks][index // ranks] for index in range(len(jobs))]
