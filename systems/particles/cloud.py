"""What densities and ensembles share: averages over a cloud of points in any potential."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from systems.particles import equilibrium
from systems.particles.base import Trapped, trailing
from systems.particles.landscape import Landscape, Potential
from systems.particles.potentials import Harmonic
from torchlocal.core import checks

SOFTEST = 1e-3  # a learned stiffness stays above this fraction of its starting value


class Cloud(Trapped):
    """Particles that obey `dq = −μ ∇H dt + √(2μ/β) dW`, seen as points with weights.

    A subclass says where the points of a state are and how to average over them, and ends its
    construction with `_begin_protocol`.
    """

    mobility: Tensor

    def __init__(
        self,
        landscape: Landscape,
        steps: int,
        dt: float,
        start: Tensor,
        state_shape: tuple[int, ...],
        substeps: int,
        **constants: Any,
    ) -> None:
        super().__init__(steps, dt, start, state_shape, **constants)
        self.substeps = checks.count("substeps", substeps)
        self.landscape = landscape
        if isinstance(landscape.potential, nn.Module):  # so that it follows `.to()` and is saved
            self.energy_module = landscape.potential

    @property
    def potential(self) -> Potential:
        """The potential that the system was built with."""
        return self.landscape.potential

    def points(self, states: Tensor) -> Tensor:
        """The positions in each row of `states`, broadcastable to `(rows, *batch, n, d)`."""
        raise NotImplementedError

    def average(self, states: Tensor, values: Tensor) -> Tensor:
        """The mean of `values` `(rows, *batch, n, K)` over the points: `(rows, *batch, K)`."""
        raise NotImplementedError

    def covariance(self, states: Tensor, values: Tensor) -> Tensor:
        """The covariance of `values` `(rows, *batch, n, K)`: `(rows, *batch, K, K)`."""
        centred = values - self.average(states, values)[..., None, :]
        return torch.stack(
            [self.average(states, centred * one) for one in centred.split(1, -1)], -1
        )

    def mean(self, trajectory: Tensor) -> Tensor:
        """The mean position in each row: `(rows, *batch)`, or `(rows, *batch, dim)`."""
        means = self.average(trajectory, self.points(trajectory))
        return means if self.landscape.axes else means[..., 0]

    def noisy_part(self, trajectory: Tensor) -> Tensor | None:
        """The means, if `trajectory` was made from them alone and the trap is not linear."""
        if isinstance(self.potential, Harmonic):
            return None
        rigid = self.as_trajectory(means := self.mean(trajectory))
        if rigid.shape != trajectory.shape:
            return None
        return means if (rigid - trajectory).std() < 1e-3 * trajectory.std() else None

    def variance(self, trajectory: Tensor) -> Tensor:
        """The variance of each coordinate, shaped like `mean`."""
        variances = self.covariance(trajectory, self.points(trajectory)).diagonal(0, -2, -1)
        return variances if self.landscape.axes else variances[..., 0]

    def conjugate(self, states: Tensor, controls: Tensor) -> Tensor:
        """`⟨β ∂H/∂λ⟩` in each row of `states`, shaped like `controls`."""
        return self.average(states, self._forces(states, controls)).reshape(controls.shape)

    def fisher(self, states: Tensor, controls: Tensor) -> Tensor:
        """The covariance of `β ∂H/∂λ` in each row, `(rows, *batch, C, C)` for `C` controls."""
        return self.covariance(states, self._forces(states, controls))

    def energy_change(self, states: Tensor, old: Tensor, new: Tensor) -> Tensor:
        points = self.points(states)
        change = self._energy(points, new) - self._energy(points, old)
        return self.average(states, change[..., None])[..., 0] / self.beta

    def project(self, protocol: Tensor) -> Tensor:
        """`protocol` with the stiffness of `Harmonic(stiffness=None)` kept positive."""
        if not getattr(self.potential, "controlled", ()):
            return protocol
        position, stiffness = protocol.unbind(-1)
        return torch.stack([position, stiffness.clamp(min=SOFTEST * self.start[..., 1])], -1)

    def _holds_means(self, rows: Tensor) -> bool:
        """Whether `rows` has one position in each row, or one for each member of the batch."""
        row, position = rows.shape[1:], self.landscape.axes
        per_member = row == (*self.batch_shape, *position) and row != self.state_shape
        return rows.ndim > 0 and rows.numel() > 0 and (row == position or per_member)

    def _flat(self, controls: Tensor) -> Tensor:
        """`controls` as `(rows, *batch, C)`."""
        return controls.reshape(len(controls), *self.batch_shape, -1)

    def _energy(self, points: Tensor, controls: Tensor) -> Tensor:
        """`βH`, `(rows, *batch, n)`. A wall of infinite height becomes a very high one."""
        energy = self.landscape.energy(points, self._flat(controls)) * trailing(self.beta, 1)
        return energy.clamp_(max=torch.finfo(energy.dtype).max ** 0.5)

    def _forces(self, states: Tensor, controls: Tensor) -> Tensor:
        """`β ∂H/∂λ` at each point, `(rows, *batch, n, C)`."""
        forces = self.landscape.conjugate(self.points(states), self._flat(controls))
        return forces * trailing(self.beta, 2)

    @torch.no_grad()
    def _weight(self, beta: Tensor, control: Tensor, q: Tensor) -> Tensor:
        """`βH` under one control, in the form that `equilibrium` reads."""
        energy = beta * self.landscape.energy(q, control.flatten())
        return energy.nan_to_num(torch.inf, torch.inf, -torch.inf)

    def _trap(self, beta: Tensor, control: Tensor) -> Tensor:
        """The box `(2, d)` that holds the particles under `control`; infinite if none does."""
        energy = partial(self._weight, beta, control)
        origin = control.new_zeros(self.landscape.axes or 1)
        return equilibrium.extent(energy, equilibrium.bottom(energy, origin))

    def _is_playable(self, control: Tensor) -> bool:
        """Whether a first trial can hold `control` throughout, and learn from that."""
        return bool(self._trap(self.beta.max(), control).isfinite().all())

    def _begin_protocol(self) -> None:
        """Zero for each control, unless that cannot be played: then its value in `start`."""
        guess = self.start.flatten().clone()
        for index in guess.nonzero():
            zeroed = guess.index_fill(0, index, 0.0)
            if self._is_playable(zeroed):
                guess = zeroed
        self.protocol.detach().copy_(guess.view_as(self.start))
