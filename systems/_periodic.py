"""Finite differences and Fourier modes on a periodic grid of any dimension."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class PeriodicGrid:
    """Operators on the last axes of a field.

    A vector is a list with one field for each axis; entry `i` lives on the face between cells `i`
    and `i + 1`. So `divergence` is minus the adjoint of `gradient`, as in the continuum.
    """

    shape: tuple[int, ...]
    spacing: float

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def gradient(self, field: Tensor) -> list[Tensor]:
        return [self._per_length(field.roll(-1, axis) - field) for axis in self.axes]

    def divergence(self, vector: list[Tensor]) -> Tensor:
        first, *rest = (v - v.roll(1, axis) for axis, v in zip(self.axes, vector, strict=True))
        return self._per_length(sum(rest, first))

    def on_faces(self, field: Tensor) -> list[Tensor]:
        """The mean of the two cells beside each face."""
        return [(field + field.roll(-1, axis)) / 2 for axis in self.axes]

    def squared_length(self, vector: list[Tensor]) -> Tensor:
        """`|vector|²` in each cell: the mean over its two faces, summed over the axes."""
        pairs = zip(self.axes, vector, strict=True)
        return torch.stack([v.square() + v.square().roll(1, axis) for axis, v in pairs]).sum(0) / 2

    def squared_wavenumbers(self, like: Tensor) -> Tensor:
        """The eigenvalues `k²` of `−divergence(gradient)`, laid out as `filter` takes them."""
        total = like.new_zeros(())
        for axis, cells in zip(self.axes, self.shape, strict=True):
            count = cells // 2 + 1 if axis == -1 else cells
            modes = torch.arange(count, dtype=like.dtype, device=like.device)
            wavenumbers = 2 * torch.sin(math.pi / cells * modes.minimum(cells - modes))
            total = total.unsqueeze(-1) + self._per_length(wavenumbers).square()
        return total

    def filter(self, field: Tensor, gain: Tensor) -> Tensor:
        """`field` with each Fourier mode multiplied by its `gain`."""
        modes = torch.fft.rfftn(field, dim=self.axes)
        filtered: Tensor = torch.fft.irfftn(modes * gain, self.shape, self.axes)
        return filtered

    def _per_length(self, difference: Tensor) -> Tensor:
        return difference if self.spacing == 1 else difference / self.spacing
