"""What all systems share: a protocol, a trial of it, and the stored trajectory."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from systems import _checks
from torchlocal.core import checks
from torchlocal.core.precision import full_precision

# Training holds this many arrays the size of a protocol or a trajectory: the target, the trial,
# the update, the best protocol so far and their temporaries.
WORKING_COPIES = 12


class System(nn.Module):
    """A driven system. Row `t` of `protocol` is held from time `t` to `t + 1`.

    A subclass gives the shapes of its rows and writes `evolve`.

    Args:
        steps: number of protocol rows.
        dt: time for which a row is held.
        control_shape: shape of one protocol row, without the batch axis.
        state_shape: shape of one trajectory row, without the batch axis.
        batch_shape: `()`, or `(members,)` for a sweep. That axis follows the time axis.

    Example:
        >>> class Cart(System):
        ...     def evolve(self, protocol):
        ...         return torch.cat([protocol.new_zeros(1), self.dt * protocol.cumsum(0)])
        >>> Cart(steps=2, dt=0.5).simulate([1.0, 1.0])
        tensor([0.0000, 0.5000, 1.0000])
    """

    trajectory: Tensor | None
    gaps = False  # whether NaN in a trajectory may mark a value that was not measured
    measured = False  # whether the stored trajectory came from `observe`
    _bridged = False
    _other_shapes = ""  # how to build the system for rows of another shape
    remedy = "use a smaller dt or a gentler protocol"  # what to do when a simulation blows up

    def __init__(
        self,
        steps: int,
        dt: float = 1.0,
        control_shape: tuple[int, ...] = (),
        state_shape: tuple[int, ...] = (),
        batch_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        self.steps = checks.count("steps", steps)
        self.dt = _checks.positive("dt", dt)
        control_shape, self.state_shape = map(_checks.shape, (control_shape, state_shape))
        self.batch_shape = tuple(batch_shape)
        self._check_room(math.prod(batch_shape) * math.prod(control_shape))
        self.protocol = nn.Parameter(torch.zeros(self.steps, *batch_shape, *control_shape))
        self.register_buffer("trajectory", None, persistent=False)

    @property
    def interval(self) -> float:
        """Time between two rows."""
        return self.dt

    def evolve(self, protocol: Tensor) -> Tensor:
        """The equations of motion: `(steps, ...)` to `(steps + 1, ...)`, with no checks."""
        raise NotImplementedError(f"{type(self).__name__} does not define evolve(protocol).")

    @full_precision
    def simulate(self, protocol: Any) -> Tensor:
        """The trajectory `(steps + 1, ...)` under `protocol`. Stores nothing."""
        if not self.protocol.is_cpu:  # it may have been built where there is more room
            self._check_room(self.protocol[0].numel(), self.protocol)
        trajectory = self.evolve(self.as_protocol(protocol))
        row = _checks.first_bad_row(trajectory)
        if row is not None:
            raise FloatingPointError(
                f"{type(self).__name__} blew up by time {row * self.interval:g} (row {row}); "
                f"{self.remedy}."
            )
        return trajectory

    @torch.no_grad()
    def forward(self) -> Tensor:
        """Run one trial of `protocol` and store it in `trajectory`."""
        self.trajectory = self.simulate(self.protocol)
        self.measured = False
        return self.trajectory

    def observe(self, measured: Any) -> Tensor:
        """Store a trajectory that was measured elsewhere, in place of a simulated one."""
        self.trajectory = self.as_trajectory(measured, "measured")
        self.measured = True
        return self.trajectory

    def allow_gaps(self) -> None:
        """Let `observe` take NaN for a value that was not measured. A rule that can calls this."""
        self._bridged = True

    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        """The loss of each row, `(steps + 1, *batch)`: half the squared difference."""
        return 0.5 * (target - trial).square().reshape(len(trial), *self.batch_shape, -1).sum(-1)

    def as_protocol(self, values: Any) -> Tensor:
        """`values` as a protocol of this system, still attached to autograd if it was."""
        if not isinstance(values, Tensor) or _checks.first_bad_row(values) is not None:
            values = _checks.tensor("protocol", values, self.protocol)
        if values.shape != self.protocol.shape:
            raise ValueError(
                f"protocol has shape {tuple(values.shape)}; give {tuple(self.protocol.shape)}, "
                "one row for each step."
            )
        protocol: Tensor = values.to(self.protocol)
        return protocol

    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        """A checked copy of `values` as a trajectory. One without a batch axis serves all."""
        gaps = self.gaps or (self._bridged and name == "measured")
        rows = _checks.tensor(name, values, self.protocol, gaps=gaps)
        expected = (self.steps + 1, *self.batch_shape, *self.state_shape)
        if name == "target" and len(self.state_shape) > 1 and rows.shape == self.state_shape:
            rows = rows.expand(self.steps + 1, *rows.shape).contiguous()  # a picture is held
        if self.batch_shape and rows.shape == (self.steps + 1, *self.state_shape):
            rows = rows.unsqueeze(1).expand(expected).contiguous()
        if rows.shape != expected:
            raise ValueError(
                f"{name} has shape {tuple(rows.shape)}; expected {expected}. Time comes first, "
                f"with one more row than the protocol's {self.steps} (row 0 is the initial state), "
                f"and each row has shape {expected[1:]}.{self._other_shapes}"
            )
        return rows

    def _check_room(self, controls: int, like: Tensor | None = None) -> None:
        row = controls + math.prod(self.batch_shape) * math.prod(self.state_shape)
        _checks.fits_in_memory(
            f"A run of {self.steps:,} steps with {row:,} values in each",
            WORKING_COPIES * self.steps * row,
            "use fewer steps, a smaller system or a smaller batch",
            like,
        )

    def extra_repr(self) -> str:
        return f"steps={self.steps}, dt={self.dt:g}"
