"""A Helfrich membrane, driven by a field of spontaneous curvature."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from systems import _checks
from systems._periodic import PeriodicGrid
from systems._scan import beats_loop, matrix_scan
from systems.base import System
from torchlocal.core import checks


class Membrane(System):
    """The height `q` of a periodic membrane under the spontaneous curvature `λ`.

    `∂q/∂t = −μ δH/δq`, with `H = ∫ (σ/2 + κλ²/4) |∇q|² + κ/2 (∇²q − λ)²`, in finite differences.
    Exponential Euler steps integrate the linear part exactly, mode by mode, and the tension
    `κλ²/2` to first order in `dt`. Tension beyond σ/2 joins the linear part, so they are stable at
    any `dt` and λ. Mode m has k² = Σ (2 sin(πm/n) / spacing)², and relaxes at μk²(σ + κk²). The
    mean height is conserved.

    The protocol is `(steps, *batch, *shape)` and the trajectory `(steps + 1, *batch, *shape)`.
    The loss is the mean of `|q* − q|`.

    Args:
        shape: number of cells: `n`, `(n,)` or `(ny, nx)`.
        steps: number of protocol rows.
        dt: time for which a row is held.
        spacing: size of a cell.
        tension: σ.
        rigidity: κ.
        mobility: μ.
        initial: the height at time 0, `shape` or `(members, *shape)` for a batch; flat by default.

    Example:
        >>> membrane = Membrane(4, steps=1, dt=100.0)
        >>> membrane.simulate([[0.01, -0.01, 0.01, -0.01]])[1]  # relaxed: −κλ / (σ + κk²)
        tensor([-0.0020,  0.0020, -0.0020,  0.0020])
    """

    initial: Tensor
    remedy = "use a smaller curvature or a lower learning rate"

    def __init__(
        self,
        shape: int | Sequence[int],
        steps: int,
        dt: float,
        spacing: float = 1.0,
        tension: float = 10.0,
        rigidity: float = 10.0,
        mobility: float = 1.0,
        *,
        initial: Any = None,
    ) -> None:
        cells = _as_cells(shape)
        height = None if initial is None else _as_initial(initial, cells)
        batch_shape = () if height is None else height.shape[: -len(cells)]
        super().__init__(steps, dt, cells, cells, batch_shape)
        self.spacing = _checks.positive("spacing", spacing)
        self.tension = _checks.positive("tension", tension, or_zero=True)
        self.rigidity = _checks.positive("rigidity", rigidity)
        self.mobility = _checks.positive("mobility", mobility)
        self.register_buffer("initial", torch.zeros(cells) if height is None else height)

    def evolve(self, protocol: Tensor) -> Tensor:
        if beats_loop(protocol, protocol.numel() * math.prod(self.state_shape)):
            return self._scan(protocol.double()).to(protocol.dtype)
        heights, tensions = [self.initial], self._tensions(protocol)
        for row in zip(protocol, self._compliance(protocol), *tensions, strict=True):
            heights.append(self._step(heights[-1], *row))
        return torch.stack(heights)

    def conjugate(self, states: Tensor, controls: Tensor) -> Tensor:
        """`δH/δλ = κλ |∇q|²/2 − κ (∇²q − λ)` for rows of heights and curvatures; β is 1."""
        grid = self._grid
        slopes = grid.gradient(states)
        stretching = controls * grid.squared_length(slopes) / 2
        return self.rigidity * (stretching - grid.divergence(slopes) + controls)

    def largest_stable_lr(self) -> float:
        """The paper's rule needs `lr · κ²k² / (σ + κk²) ≤ 2` for the shortest wave on the grid."""
        like = torch.zeros((), dtype=torch.float64, device="cpu")
        k2 = float(self._grid.squared_wavenumbers(like).max())
        return 2 * (self.tension + self.rigidity * k2) / (self.rigidity**2 * k2)

    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """The change of `λ` that turns `trial` into `target`, by each mode's one-step response.

        This is local in time but not in space. A row is scaled down if the tension that it would
        add exceeds the membrane's own stiffness, beyond which the response is far from linear.
        """
        grid, curvature = self._grid, self.protocol.detach()
        compliance = self._compliance(curvature)
        error = target - trial
        error[0] = 0  # no protocol can change row 0
        force = self._force(error[:-1], 0.0, self._tensions(curvature))
        wanted = error.diff(dim=0) - grid.filter(force, compliance)
        response = -self.rigidity * grid.squared_wavenumbers(error) * compliance
        return self._limited(grid.filter(wanted, torch.where(response < 0, 1 / response, 0.0)))

    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        """The loss of each row, `(steps + 1, *batch)`: the mean of `|q* − q|`, as in the paper.

        A difference of mean height counts separately, or it would hide any error of shape.
        """
        error, axes = target - trial, self._grid.axes
        offset = error.mean(axes, keepdim=True)
        return ((error - offset).abs() + offset.abs()).mean(axes)

    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        heights = super().as_trajectory(values, name)
        if name != "measured" and not heights.is_meta:
            self._warn_of_drift(name, heights)
        return heights

    def extra_repr(self) -> str:
        return f"shape={self.state_shape}, {super().extra_repr()}, spacing={self.spacing:g}"

    @property
    def _grid(self) -> PeriodicGrid:
        return PeriodicGrid(self.state_shape, self.spacing)

    def _step(
        self, height: Tensor, curvature: Tensor | float, compliance: Tensor, *tensions: Tensor
    ) -> Tensor:
        force = self._force(height, curvature, list(tensions))
        return height + self._grid.filter(force, compliance)

    def _scan(self, protocol: Tensor) -> Tensor:
        """A step is linear in the height, so stepping each cell's unit bump gives its matrix."""
        cells, first = math.prod(self.state_shape), -len(self.state_shape)
        constants = self._compliance(protocol), *self._tensions(protocol)
        bumps = torch.eye(cells, dtype=protocol.dtype, device=protocol.device)
        for_each_bump = (values.unsqueeze(first - 1) for values in constants)
        gain = self._step(bumps.view(cells, *self.state_shape), 0.0, *for_each_bump).flatten(first)
        drive = self._step(torch.zeros_like(protocol), protocol, *constants)
        drive, initial = (x.flatten(first)[..., None] for x in (drive, self.initial.to(drive)))
        return matrix_scan(gain.mT, drive, initial).reshape(-1, *self.initial.shape)

    def _tensions(self, curvature: Tensor) -> list[Tensor]:
        """`σ + κλ²/2` on the faces."""
        return self._grid.on_faces(self.tension + self.rigidity / 2 * curvature.square())

    def _force(self, height: Tensor, curvature: Tensor | float, tensions: list[Tensor]) -> Tensor:
        """`−δH/δq = ∇·[(σ + κλ²/2) ∇q − κ ∇(∇²q − λ)]`."""
        grid = self._grid
        slopes = grid.gradient(height)
        bending = grid.gradient(grid.divergence(slopes) - curvature)
        parts = zip(tensions, slopes, bending, strict=True)
        return grid.divergence([(t * s).sub(b, alpha=self.rigidity) for t, s, b in parts])

    def _compliance(self, curvature: Tensor) -> Tensor:
        """How far a unit force moves each mode in each step: `(1 − exp(−μK dt)) / K`.

        `K = σk² + κk⁴`. Where the tension `κλ²/2` passes `σ/2`, the excess joins `σ` here. The
        force is the same, but no step can then overshoot by enough to grow.
        """
        grid = self._grid
        k2 = grid.squared_wavenumbers(curvature)
        induced = self.rigidity / 2 * curvature.square().amax(grid.axes, keepdim=True)
        tension = (self.tension / 2 + induced).clamp(min=self.tension)
        stiffness = torch.where(k2 > 0, k2 * (tension + self.rigidity * k2), 1.0)
        return -torch.expm1(-self.mobility * self.dt * stiffness) / stiffness * (k2 > 0)

    def _limited(self, change: Tensor) -> Tensor:
        """`change`, with each row scaled so that `κλ²/2 ≤ σ + κk²` at its typical wavenumber."""
        grid, tiny = self._grid, torch.finfo(change.dtype).tiny
        peak = change.abs().amax(grid.axes, keepdim=True)
        form = change / peak.clamp(min=tiny)
        roughness = grid.squared_length(grid.gradient(form)).sum(grid.axes, keepdim=True)
        k2 = roughness / form.square().sum(grid.axes, keepdim=True).clamp(min=1)
        return form * peak.minimum((2 * (self.tension / self.rigidity + k2)).sqrt())

    def _warn_of_drift(self, name: str, heights: Tensor) -> None:
        axes = self._grid.axes
        drift = (heights.mean(axes) - self.initial.mean(axes)).abs()
        worst = drift.reshape(len(drift), -1).amax(1)
        if worst.max() > 1e-3 * heights.abs().mean(axes).max():
            warnings.warn(
                f"The mean height of {name} differs from the initial one by {worst.max():.3g} in "
                f"row {int(worst.argmax())}. The mean height is conserved, so no protocol can "
                "follow that part; subtract each row's mean to leave it out.",
                stacklevel=3,
            )


def _as_cells(shape: Any) -> tuple[int, ...]:
    sides = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    cells = tuple(checks.count("a side of shape", side) for side in sides)
    if len(cells) not in (1, 2) or math.prod(cells) < 2:
        raise ValueError(f"shape is {shape!r}; give n or (ny, nx), with at least two cells in all.")
    return cells


def _as_initial(initial: Any, cells: tuple[int, ...]) -> Tensor:
    height = _checks.tensor("initial", initial)
    if cells not in (height.shape, height.shape[1:]):
        raise ValueError(
            f"initial has shape {tuple(height.shape)}; give {cells}, with one more axis in front "
            "for a batch."
        )
    return height
