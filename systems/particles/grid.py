"""An even grid of cells, and how densities, samples and means become probabilities on it."""

from typing import Any

import torch
from torch import Tensor

from systems import _checks
from torchlocal.core import checks


def as_grid(grid: Any) -> Tensor:
    """The cell centres `(cells,)`, from themselves or from `(low, high, cells)`."""
    if isinstance(grid, tuple) and len(grid) == 3:
        low, high = _checks.tensor("grid", grid[:2]).tolist()
        cells = checks.count("The number of cells", grid[2])
        _checks.fits_in_memory(f"A grid of {cells:,} cells", 4 * cells, "use fewer cells")
        grid = torch.linspace(low, high, cells)
    centres = _checks.tensor("grid", grid)
    if centres.ndim != 1 or len(centres) < 3:
        raise ValueError(
            f"grid has shape {tuple(centres.shape)}; give at least 3 cell centres in a flat "
            "array, or the tuple (low, high, cells)."
        )
    gaps = centres.diff()
    if not gaps.max() < 1.02 * gaps.min():
        raise ValueError(
            f"grid has gaps from {gaps.min():g} to {gaps.max():g}; give evenly spaced, rising "
            "cell centres, in float64 if they are far from zero, or the tuple (low, high, cells)."
        )
    return centres


def spacing(grid: Tensor) -> Tensor:
    """The width of a cell."""
    return (grid[-1] - grid[0]) / (len(grid) - 1)


def deposit(grid: Tensor, positions: Tensor, weights: Tensor) -> Tensor:
    """Probabilities `(..., cells)` from weighted `positions` `(..., n)`.

    Each is shared between its two nearest cells, which keeps the mean.
    """
    place = ((positions - grid[0]) / spacing(grid)).clamp(0, len(grid) - 1)
    cell = place.long().clamp(max=len(grid) - 2)
    upper = weights * (place - cell)
    total = positions.new_zeros(*positions.shape[:-1], len(grid))
    total = total.scatter_add(-1, cell, weights - upper).scatter_add(-1, cell + 1, upper)
    return total / total.sum(-1, keepdim=True)


def check_inside(name: str, grid: Tensor, positions: Tensor) -> None:
    """Refuse positions beyond the outer cells."""
    margin = spacing(grid) / 2
    outside = (positions < grid[0] - margin) | (positions > grid[-1] + margin)
    if not outside.is_meta and outside.any():
        raise ValueError(
            f"{name} holds the position {positions[outside][0]:g} in row "
            f"{int(outside.nonzero()[0, 0])}, outside the grid from {grid[0]:g} to {grid[-1]:g}; "
            "widen the grid or check the units."
        )


def is_profile(rows: Tensor) -> bool:
    """Whether `rows` `(..., n)` are weights over cells, and not the positions of `n` particles.

    Weights are never negative, and they sum to 1 or vanish at both ends.
    """
    if rows.shape[-1] < 3 or (rows < 0).any():
        return False
    normalised = (rows.sum(-1) - 1).abs() < 1e-2
    contained = rows[..., [0, -1]].amax(-1) < 0.1 * rows.amax(-1)
    return bool((normalised | contained).all())


def as_probabilities(name: str, rows: Tensor) -> Tensor:
    """`rows` of weights over the cells, scaled to sum to 1."""
    if not (rows.is_meta or is_profile(rows)):
        row = next(index for index, values in enumerate(rows) if not is_profile(values))
        raise ValueError(
            f"{name} has one value for each cell, but row {row} is no density: its least value is "
            f"{rows[row].min():g} and its sum {rows[row].sum(-1).min():g}. Give probabilities "
            "that sum to 1; pass the positions of particles through system.histogram first."
        )
    total = rows.sum(-1, keepdim=True)
    # Rows that are already normalised stay as they are, to the last bit.
    return torch.where((total - 1).abs() < 16 * torch.finfo(rows.dtype).eps, rows, rows / total)
