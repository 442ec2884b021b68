"""The built-in potentials. Each acts axis by axis; in several dimensions the energies add."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from systems import _checks

# The Morse wall levels off at exp(2 · 20) well depths, where float32 still has room.
WALL_EXPONENT = 20.0


@dataclass(frozen=True)
class Separable:
    """A potential with derivatives in closed form. All methods broadcast like arithmetic."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if not (value is None and name in self.controlled):
                number = _checks.positive(name, value, or_zero=name in ("weak", "barrier"))
                object.__setattr__(self, name, number)

    @property
    def controlled(self) -> tuple[str, ...]:
        """The constants that have been handed over to the protocol."""
        return ()

    def __call__(self, q: Tensor, control: Tensor) -> Tensor:
        """The energy `H`."""
        raise NotImplementedError

    def slope(self, q: Tensor, control: Tensor) -> Tensor:
        """`∂H/∂q`."""
        raise NotImplementedError

    def conjugate(self, q: Tensor, control: Tensor) -> Tensor:
        """`∂H/∂λ`; by default that of a trap whose control is its position."""
        return -self.slope(q, control)


@dataclass(frozen=True)
class Harmonic(Separable):
    """The trap `H = k (q − λ)² / 2`.

    Args:
        stiffness: `k`; or `None` to learn it too. The control then has a last axis
            `(position, stiffness)`, and the stiffness is kept positive.

    Example:
        >>> Harmonic(stiffness=None)(torch.tensor(3.0), torch.tensor([1.0, 4.0]))
        tensor(8.)
    """

    stiffness: float | None = 1.0

    @property
    def controlled(self) -> tuple[str, ...]:
        return ("stiffness",) if self.stiffness is None else ()

    def __call__(self, q: Tensor, control: Tensor) -> Tensor:
        stretch, stiffness = self._spring(q, control)
        return 0.5 * stiffness * stretch * stretch

    def slope(self, q: Tensor, control: Tensor) -> Tensor:
        stretch, stiffness = self._spring(q, control)
        return stiffness * stretch

    def conjugate(self, q: Tensor, control: Tensor) -> Tensor:
        by_position = super().conjugate(q, control)
        if self.stiffness is not None:
            return by_position
        return torch.stack([by_position, 0.5 * self._spring(q, control)[0].square()], -1)

    def _spring(self, q: Tensor, control: Tensor) -> tuple[Tensor, Tensor | float]:
        if self.stiffness is None:
            return q - control[..., 0], control[..., 1]
        return q - control, self.stiffness


@dataclass(frozen=True)
class Morse(Separable):
    """`H = D (1 − exp(−a x))² + w x² / 2` with `x = q − λ` and `a = √(k / 2D)`.

    Args:
        stiffness: `k`, the curvature of the well at its bottom.
        weak: `w`, a weak spring that keeps the particle from escaping over the flat side.
        depth: `D`, the depth of the well.

    Example:
        >>> Morse(weak=0.0)(torch.tensor([-2.0, 0.0, 50.0]), torch.tensor(0.0))
        tensor([9.6923, 0.0000, 1.0000])
    """

    stiffness: float = 1.0
    weak: float = 0.1
    depth: float = 1.0

    def __call__(self, q: Tensor, control: Tensor) -> Tensor:
        stretch = q - control
        return self.depth * self._wall(stretch).square() + 0.5 * self.weak * stretch * stretch

    def slope(self, q: Tensor, control: Tensor) -> Tensor:
        stretch = q - control
        wall = self._wall(stretch)
        return self.weak * stretch - 2 * self._steepness * self.depth * wall * (wall + 1)

    @property
    def _steepness(self) -> float:
        return math.sqrt(self.stiffness / (2 * self.depth))

    def _wall(self, stretch: Tensor) -> Tensor:
        return (-self._steepness * stretch).clamp(max=WALL_EXPONENT).expm1()


@dataclass(frozen=True)
class DoubleWell(Separable):
    """Two wells, tilted by the force `λ`: `H = B ((2q / s)² − 1)² − λ q`.

    Args:
        barrier: `B`, the height of the barrier with no tilt.
        separation: `s`, the distance between the wells.

    Example:
        >>> DoubleWell()(torch.tensor([-1.0, 0.0, 1.0]), torch.tensor(0.5))
        tensor([ 0.5000,  4.0000, -0.5000])
    """

    barrier: float = 4.0
    separation: float = 2.0

    def __call__(self, q: Tensor, control: Tensor) -> Tensor:
        return self.barrier * ((2 / self.separation * q).square() - 1).square() - control * q

    def slope(self, q: Tensor, control: Tensor) -> Tensor:
        scaled = 2 / self.separation * q
        return 8 * self.barrier / self.separation * scaled * (scaled.square() - 1) - control

    def conjugate(self, q: Tensor, control: Tensor) -> Tensor:
        return torch.zeros_like(control) - q
