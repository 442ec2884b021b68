"""Running on several processes under `torchrun`."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch.distributed as dist

Value = TypeVar("Value")
Result = TypeVar("Result")


def _started() -> bool:
    return dist.is_available() and dist.is_initialized()


def place() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    return (dist.get_rank(), dist.get_world_size()) if _started() else (0, 1)


def writes() -> bool:
    """Whether this process writes files and progress: rank 0, or the only process."""
    return place()[0] == 0


def gather(value: Value) -> list[Value]:
    """Every rank's `value`, in the order of the ranks. All ranks must call this."""
    values = [value] * place()[1]
    if len(values) > 1:
        dist.all_gather_object(values, value)
    return values


def sweep(run: Callable[[Value], Result], values: Iterable[Value]) -> list[Result]:
    """`[run(value) for value in values]`, with the work dealt out over the ranks.

    Every rank gets all the results, in order. Without `torch.distributed` it is a plain loop.

    Example:
        >>> sweep(lambda tau: 2 * tau, [0.1, 0.2])
        [0.2, 0.4]
    """
    jobs, (rank, ranks) = list(values), place()
    try:
        results = [run(job) for job in jobs[rank::ranks]]
    except Exception as error:
        gather(f"rank {rank} failed with {error!r}")  # or the others wait for a timeout
        raise
    shares: list[Any] = gather(results)
    if failures := [share for share in shares if isinstance(share, str)]:
        raise RuntimeError(f"The sweep is incomplete: {'; '.join(failures)}.")
    return [shares[index % ranks][index // ranks] for index in range(len(jobs))]
