"""What `DistributedDataParallel` does not do by itself."""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torchlocal.networks import internals

Wrapper = DistributedDataParallel


def unwrap(model: nn.Module) -> tuple[nn.Module, Wrapper | None]:
    """The model inside `torch.compile` and `DistributedDataParallel`, and the latter if any."""
    model = internals.uncompiled(model)
    if isinstance(model, Wrapper):
        return unwrap(model.module)[0], model
    return model, None


def refuse_sharding(model: nn.Module) -> None:
    for kind in {kind for module in model.modules() for kind in type(module).__mro__}:
        if kind.__name__ in ("FullyShardedDataParallel", "FSDPModule"):
            raise TypeError(
                f"{type(model).__name__} is sharded with FSDP, whose weights come and go under "
                "autograd's control, so they can have no feedback; use DistributedDataParallel."
            )


def shared_seed(seed: int, wrapper: Wrapper) -> int:
    """The seed of the first rank, from which every rank then draws the same feedback."""
    # On the model's device: NCCL would send an object from the current one, which may not be set.
    seeds = torch.tensor(list(seed.to_bytes(16, signed=True)), device=wrapper.device)
    dist.broadcast(seeds, group=wrapper.process_group, group_src=0)
    return int.from_bytes(seeds.tolist(), signed=True)


@torch.no_grad()
def average_updates(wrapper: Wrapper) -> None:
    """Average `.grad` over the ranks, for updates that did not pass through autograd."""
    group = wrapper.process_group
    weights = [weight for weight in wrapper.parameters() if weight.requires_grad]
    # Control flow may leave a parameter unused on some ranks only.
    used = torch.tensor([weight.grad is not None for weight in weights], device=weights[0].device)
    dist.all_reduce(used := used.int(), group=group)
    pending = []
    for weight, anywhere in zip(weights, used.tolist(), strict=True):
        if anywhere:
            grad = torch.zeros_like(weight) if weight.grad is None else weight.grad
            weight.grad = grad.div_(dist.get_world_size(group))
            pending.append(dist.all_reduce(weight.grad, group=group, async_op=True))
    for work in pending:
        work.wait()
