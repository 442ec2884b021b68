"""An ensemble split over the processes of `torch.distributed`."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchlocal.core.ranks import place, started, take_own_gpu


def own_share(particles: int) -> range:
    """The particles that this process moves."""
    if not started():
        raise RuntimeError(
            "distributed=True needs a process group; start the program with torchrun and call "
            "torch.distributed.init_process_group() first."
        )
    rank, ranks = place()
    if particles < ranks:
        raise ValueError(f"particles is {particles}; give at least one for each of {ranks} ranks.")
    return range(particles * rank // ranks, particles * (rank + 1) // ranks)


def common_seed(seed: int) -> int:
    """The seed of rank 0, so that the ranks draw shares of one and the same noise."""
    return total(seed if dist.get_rank() == 0 else 0, torch.empty(0))


def total(count: int, like: Tensor) -> int:
    """The sum of `count` over the ranks."""
    return int(_summed(torch.tensor(count, device=like.device)))


def _summed(values: Tensor) -> Tensor:
    """NCCL carries nothing from the CPU, where an ensemble is built, so that goes by a GPU."""
    message = values
    if values.is_cpu and dist.get_backend_config() == "cuda:nccl":
        take_own_gpu()
        message = values.cuda()
    dist.all_reduce(message)
    return message.to(values.device)


def pooled_mean(values: Tensor) -> Tensor:
    """The mean of `values` `(..., n, K)` over the particles of all ranks, whatever each `n` is."""
    if values.requires_grad:
        raise RuntimeError(
            "An average over ranks cannot be differentiated; use torch.no_grad(), or an ensemble "
            "with distributed=False."
        )
    sums = values.sum(-2)
    message = _summed(torch.cat([sums.flatten(), sums.new_full((1,), values.shape[-2])]))
    return message[:-1].view(sums.shape) / message[-1]
