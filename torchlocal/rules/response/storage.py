"""Knowledge as tensors and plain values, which `torch.load` accepts, and back."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

from torchlocal.rules.response.knowledge import Knowledge
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.trials import Trials

KINDS = {kind.__name__: kind for kind in (Knowledge, Response, Trials)}


def packed(value: Any) -> Any:
    if is_dataclass(value):
        parts = {field.name: packed(getattr(value, field.name)) for field in fields(value)}
        return parts | {"kind": type(value).__name__}
    if isinstance(value, list | tuple):
        return [packed(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        parts = {name: unpacked(item) for name, item in value.items() if name != "kind"}
        return KINDS[value["kind"]](**parts)
    if isinstance(value, list):
        return [unpacked(item) for item in value]
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else value
