"""Recognising a measurement given before: renamed, converted, or saved with fewer digits."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchlocal.core.text import one_line
from torchlocal.tables import Series, unit_factor

SAMPLE = 2048  # values that are kept; a rule of thumb, as is COARSEST_COPY
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no row length
FLOAT32_ROUNDING = 1e-7  # just over 2⁻²⁴
COARSEST_COPY = 0.01  # of the range; values that differ by more are different, however rounded


@dataclass
class Fingerprint:
    """The name of a measured file, how many values it holds, a sample of them, and their unit."""

    source: str
    size: int
    sample: Tensor
    unit: str

    @classmethod
    def of(cls, series: Series) -> Self:
        values = series.values.ravel()
        spread = (np.arange(SAMPLE) * GOLDEN % 1 * len(values)).astype(int)
        sample = torch.tensor(values[spread] if len(values) > SAMPLE else values)
        sample = sample.double().nan_to_num()  # a movie may have gaps
        return cls(one_line(Path(series.source).name), len(values), sample, one_line(series.unit))

    def matches(self, other: "Fingerprint") -> bool:
        """Whether the two differ by no more than saving one of them again would explain."""
        if self.size != other.size:
            return False
        factor = unit_factor(other.unit, self.unit) or 1.0
        ours, theirs = self.sample.numpy(), other.sample.numpy()
        apart, float32 = np.abs(ours - factor * theirs).max(), FLOAT32_ROUNDING * np.abs(ours).max()
        if apart > COARSEST_COPY * np.ptp(ours) + float32:
            return False
        fine, coarse = sorted([_last_digit(ours), factor * _last_digit(theirs)])
        # With equally many digits neither was rounded from the other.
        return bool(apart <= 0.51 * coarse * (coarse > 2 * fine) + float32)


def _last_digit(values: np.ndarray) -> float:
    """The place value of the last digit with which the largest of `values` were written."""
    largest = np.sort(np.abs(values))[-32:]
    places = 10.0 ** (math.floor(math.log10(largest[-1] or 1)) - np.arange(8))
    digits = largest / places[:, None]
    # Filled gaps lie between the digits, so most values must agree, not all.
    whole = (np.abs(digits - digits.round()) < 1e-6).mean(1) >= 0.9
    return float(places[whole.argmax()]) if whole.any() and largest[-1] else 0.0
