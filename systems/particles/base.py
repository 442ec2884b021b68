"""What the particle systems share: a start in equilibrium, sweeps, and their thermodynamics."""

from typing import Any

import torch
from torch import Tensor

from systems import _checks
from systems.base import System


class Trapped(System):
    """An overdamped particle in a potential `H(q; λ)`, at first in equilibrium at `λ = start`.

    Args:
        steps: number of protocol rows.
        dt: time for which a row is held.
        start: the controls before time 0. Its shape is that of a protocol row.
        state_shape: shape of one trajectory row.
        **constants: positive buffers, `beta` among them. An array makes a batch.
    """

    start: Tensor
    beta: Tensor

    def __init__(
        self, steps: int, dt: float, start: Tensor, state_shape: tuple[int, ...], **constants: Any
    ) -> None:
        constants = {name: _positive(name, value) for name, value in constants.items()}
        super().__init__(steps, dt, start.shape, state_shape, _batch_shape(constants))
        self.register_buffer("start", start)
        for name, value in constants.items():
            self.register_buffer(name, value.expand(self.batch_shape).clone())

    def energy_change(self, states: Tensor, old: Tensor, new: Tensor) -> Tensor:
        """`⟨H(q; new) − H(q; old)⟩` in each row of `states`: `(rows, *batch)`."""
        raise NotImplementedError

    def free_energy(self, controls: Tensor) -> Tensor:
        """`−ln Z / β` up to a constant, for each row of `controls`: `(rows, *batch)`."""
        raise NotImplementedError

    def work(self, protocol: Any, trajectory: Any = None) -> Tensor:
        """The mean work done up to each time, `(steps + 1, *batch)`.

        At time `t` the controls jump, which costs `⟨H(qₜ; λₜ) − H(qₜ; λₜ₋₁)⟩`, with `λ₋₁ = start`.
        `trajectory` is a measured response to `protocol`; without one it is simulated.
        """
        controls, states = self._history(protocol, trajectory)
        jumps = self.energy_change(states[:-1], controls[:-1], controls[1:])
        return torch.cat([torch.zeros_like(jumps[:1]), jumps.cumsum(0)])

    def dissipated_work(self, protocol: Any, trajectory: Any = None) -> Tensor:
        """`work` less the change of the equilibrium free energy, `(steps + 1, *batch)`."""
        free_energy = self.free_energy(self._controls(protocol))
        return self.work(protocol, trajectory) - (free_energy - free_energy[0])

    def _at_start(self) -> Tensor:
        """`start` as a protocol of one row."""
        return self.start.expand_as(self.protocol[:1])

    def _controls(self, protocol: Any) -> Tensor:
        """The controls that led to each row of a trajectory: `start`, then the protocol."""
        return torch.cat([self._at_start(), self.as_protocol(protocol)])

    def _history(self, protocol: Any, trajectory: Any) -> tuple[Tensor, Tensor]:
        if trajectory is None:
            return self._controls(protocol), self.simulate(protocol)
        return self._controls(protocol), self.as_trajectory(trajectory, "trajectory")


def trailing(values: Tensor, axes: int) -> Tensor:
    """`values` with `axes` more axes of length 1 at the end."""
    return values.reshape(values.shape + (1,) * axes)


def movable(errors: Tensor) -> Tensor:
    """The errors at the start of each step that learning can remove: all but the first."""
    return torch.cat([torch.zeros_like(errors[:1]), errors[1:-1]])


def _positive(name: str, value: Any) -> Tensor:
    values = _checks.tensor(name, value)
    if values.ndim > 1 or not values.numel() or not (values.is_meta or (values > 0).all()):
        raise ValueError(
            f"{name} is {value!r}; give a positive number that {values.dtype} can hold, "
            "or a flat list of them for a batch."
        )
    return values


def _batch_shape(constants: dict[str, Tensor]) -> tuple[int, ...]:
    sizes = {name: len(value) for name, value in constants.items() if value.ndim}
    if len(set(sizes.values())) > 1:
        given = " and ".join(f"{size} values of {name}" for name, size in sizes.items())
        raise ValueError(f"The batch has {given}; give lists of one length, or single numbers.")
    return tuple(set(sizes.values()))
