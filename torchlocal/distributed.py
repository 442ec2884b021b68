"""Running on several processes under `torchrun`."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch.distributed as dist

Value = TypeVar("Value")
Result = TypeVar("Result")


def _started() -> bool:
    return dist.is_available() and dist.is_initialized()


def writes() -> bool:
    """Whether this process writes files and progress: rank 0, or the only process."""
    return not _started() or dist.get_rank() == 0


def sweep(run: Callable[[Value], Result], values: Iterable[Value]) -> list[Result]:
    """`[run(value) for value in values]`, with the work dealt out over the ranks.

    Every rank gets all the results, in order. Without `torch.distributed` it is a plain loop.

    Example:
        >>> sweep(lambda tau: 2 * tau, [0.1, 0.2])
        [0.2, 0.4]
    """
    jobs = list(values)
    if not _started():
        return [run(job) for job in jobs]
    rank, ranks = dist.get_rank(), dist.get_world_size()
    shares: list[Any] = [None] * ranks
    try:
        share = [run(job) for job in jobs[rank::ranks]]
    except Exception as error:
        # Tell the others, who would otherwise wait until the group times out.
        dist.all_gather_object(shares, f"rank {rank} failed with {error!r}")
        raise
    dist.all_gather_object(shares, share)
    if failures := [share for share in shares if isinstance(share, str)]:
        raise RuntimeError(f"The sweep is incomplete: {'; '.join(failures)}.")
    return [shares[index % ranks][index // ranks] for index in range(len(jobs))]
