"""A rule's target: its check, and its free parts, which NaN marks."""

import functools
import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchlocal.core import checks
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.members import from_host, to_host
from torchlocal.optim.interfaces import Traits


def checked(values: Any, traits: Traits, may_be_free: bool) -> Tensor:
    """A checked copy of `values`. The system knows its own form best."""
    protocol = traits.system.protocol
    check = traits.as_trajectory or functools.partial(_as_rows, protocol=protocol)
    if not may_be_free or protocol.is_meta:
        return check(values)
    rows = checks.tensor("target", values, protocol)
    if not (free := rows.isnan()).any():
        return check(values)
    # The system checks the rest, and spreads the marks over a batch as it does the values.
    rows, free = check(rows.masked_fill(free, 0)), check(free.to(rows)) > 0
    if free[1:].all():
        raise ValueError("target is NaN in every row that a protocol can change; give a value.")
    return rows.masked_fill(free, math.nan)


def bridged(target: Tensor, trial: Tensor) -> Tensor:
    """`target` without NaN: there it is `trial`, plus a smooth curve through the error.

    The curve has no corners, at which the inverse of a lag would jump.
    """
    if target.is_meta or not (free := target.isnan()).any():
        return target
    errors = to_host(target - trial)
    for line in errors[0]:
        if len(given := np.flatnonzero(~np.isnan(line))) > 1:
            rows = np.arange(len(line)).clip(given[0], given[-1])
            line[:] = scipy.interpolate.pchip_interpolate(given, line[given], rows)
    return torch.where(free, trial + from_host(interpolated(errors), trial), target)


def half_squared(target: Tensor, trial: Tensor) -> Tensor:
    return 0.5 * (target - trial).square().reshape(len(target), -1).sum(1)


def is_finite(values: Tensor) -> bool:
    return values.is_meta or math.isfinite(values.sum()) or bool(values.isfinite().all())


def _as_rows(values: Any, protocol: Tensor) -> Tensor:
    """The check of a target for a system that brings none."""
    rows: Tensor = torch.atleast_1d(checks.tensor("target", values, protocol))
    if len(rows) != len(protocol) + 1:
        raise ValueError(
            f"target has {len(rows)} rows; expected {len(protocol) + 1}, one more row than the "
            "protocol, with the initial state first."
        )
    if not is_finite(rows):
        row = int((~rows.isfinite()).nonzero()[0, 0])
        raise ValueError(f"target holds NaN or infinity in row {row}; fill in that value.")
    return rows
