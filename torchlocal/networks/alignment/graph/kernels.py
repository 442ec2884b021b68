"""Faster CPU routes for two operations, which pay for the time that recording takes.

Backpropagation could use them too; torch does not. `torch.backends.mkldnn.enabled = False`
switches both off.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchlocal.networks import internals

_pool = torch.ops.aten.max_pool2d_with_indices.default
_CACHED = 2**17  # elements that stay in the cache while they are transposed, pooled and put back
# MKL, behind torch's own product, is not tuned for AMD's processors.
_ONEDNN_IS_FASTER = (
    torch.backends.mkldnn.is_available()
    and hasattr(torch.cpu, "get_capabilities")  # older releases do not name the processor
    and "AMD" in torch.cpu.get_capabilities().get("cpu_name", "")
    and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
)


def _applies(tensor: Tensor) -> bool:
    plain = tensor.is_cpu and tensor.dtype is torch.float32 and tensor.layout is torch.strided
    return plain and internals.onednn_enabled()


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for two matrices."""
    if _ONEDNN_IS_FASTER and left.numel() * right.shape[1] >= 2**22:
        dense = right.is_contiguous() or right.T.is_contiguous()
        if dense and min(*left.shape, right.shape[1]) >= 16 and _applies(left) and _applies(right):
            return internals.onednn_linear(left, right.T)
    return torch.mm(left, right)


def max_pool(images: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Max pooling with its indices, bit for bit; torch vectorises it only with channels last."""
    planes = math.gcd(math.prod(images.shape[:-2]), 32)
    if planes < 16 or images.numel() < _CACHED or not (_applies(images) and images.is_contiguous()):
        return _pool(images, *args, **kwargs)
    groups = images.view(-1, planes, *images.shape[-2:])
    count = torch.get_num_threads() * max(1, _CACHED // groups[0].numel())
    results: list[Tensor] = []
    for start in range(0, len(groups), count):
        block = groups[start : start + count].contiguous(memory_format=torch.channels_last)
        parts = _pool(block, *args, **kwargs)
        results = results or [p.new_empty(*images.shape[:-2], *p.shape[-2:]) for p in parts]
        for result, part in zip(results, parts, strict=True):
            result.view(-1, *part.shape[1:])[start : start + count] = part
    return tuple(results)


FASTER = {"max_pool2d_with_indices": max_pool}
