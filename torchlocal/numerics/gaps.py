"""Bridging the gaps in signals, whose last axis is time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def interpolated(signals: NDArray[Any]) -> NDArray[Any]:
    """`signals` with a straight line across each run of NaN; zero if there is nothing else."""
    filled = signals.reshape(-1, signals.shape[-1]).copy()
    for line in filled:
        if (gap := np.isnan(line)).any():
            seen = np.flatnonzero(~gap)
            line[gap] = np.interp(np.flatnonzero(gap), seen, line[seen]) if len(seen) else 0.0
    return filled.reshape(signals.shape)
