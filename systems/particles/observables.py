"""Comparisons of distributions."""

from typing import Any

import torch
from torch import Tensor

from systems import _checks


def kl_divergence(target: Any, trial: Any) -> Tensor:
    """`Σ p ln(p / q)` over the last axis, for probabilities `p` (target) and `q` (trial).

    It is summed as `p ln(p / q) − p + q`, which is never negative and of second order in `q − p`,
    so float32 resolves divergences down to about 1e-12. An empty cell counts as holding the least
    probability that is safe to divide by, which keeps value and gradient finite.

    Example:
        >>> kl_divergence([0.5, 0.5], [0.25, 0.75])
        tensor(0.1438)
    """
    p, q = _floored("target", target), _floored("trial", trial)
    if p.shape[-1:] != q.shape[-1:]:
        raise ValueError(
            f"target has shape {tuple(p.shape)} and trial {tuple(q.shape)}; give probabilities "
            "over the same cells along the last axis."
        )
    excess = q - p
    close = excess.abs() < 0.5 * p
    log_ratio = torch.where(close, (excess * close / p).log1p(), q.log() - p.log())
    return (excess - p * log_ratio).sum(-1)


def _floored(name: str, values: Any) -> Tensor:
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        values = _checks.tensor(name, values)
    if not values.is_meta and values.numel() and values.min() < 0:
        raise ValueError(f"{name} holds {values.min():g}; give probabilities, none below zero.")
    limits = torch.finfo(values.dtype)
    floored: Tensor = values.clamp(min=limits.tiny / limits.eps)
    return floored
