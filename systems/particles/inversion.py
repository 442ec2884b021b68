"""Which controls would have carried the target through each step? Solved for all rows at once."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

# Controls `(rows, *batch, C)` to what they leave unexplained of each step, `(rows, *batch, K)`.
Balance = Callable[[Tensor], Tensor]

# By how much each Newton step may raise the error. The first ones may have to: to cross the flat
# side of a well, or to settle a stiffness before the position that it multiplies.
SLACK = (8.0, 4.0, 2.0, 1.25, 1.25, 1.0)
PROBE = 0.05  # the finite difference, in thermal units of the control
FEEBLEST = 1e-2  # a Jacobian below this is not trusted
BOLDEST = 4.0  # a Newton step may be this many times as long as the linear response says


class Response:
    """How the balance of a trial's steps answers to its controls.

    Args:
        balance: that of the trial.
        controls: those of the trial, `(rows, *batch, C)`.
        information: the diagonal of the Fisher metric, which gives each control its thermal unit.
    """

    def __init__(self, balance: Balance, controls: Tensor, information: Tensor) -> None:
        self.unit = torch.where(information > 0, information.rsqrt(), 0.0)
        self.unexplained = balance(controls)
        self._matrix = self._jacobian(balance, controls, self.unexplained)

    def linear(self, excess: Tensor) -> Tensor:
        """The change of controls that removes `excess` from a balance, to first order."""
        return (-self.unit * _least_squares(self._matrix, excess)).nan_to_num(0.0, 0.0, 0.0)

    def solve(
        self,
        balance: Balance,
        goal: Tensor | float,
        controls: Tensor,
        slacks: tuple[float, ...] = SLACK,
        allowed: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """The controls that bring `balance` nearest to `goal`, by Newton steps from `controls`.

        Their number is fixed and each row backs off alone: no row reads another, and the host never
        waits. `allowed` says which rows of controls may be used, `(rows, *batch)`.
        """
        remaining = partial(self._remaining, balance, goal)
        error = remaining(controls)
        best, least = controls, norm(error)
        length = torch.ones_like(least)
        for slack in slacks:
            step = _newton_step(self._jacobian(remaining, controls, error), error)
            moved = controls - length * self.unit * step
            moved_error = remaining(moved)
            accepted = norm(moved_error) < slack * norm(error)
            if allowed:
                accepted &= allowed(moved)[..., None]
            controls = torch.where(accepted, moved, controls)
            error = torch.where(accepted, moved_error, error)
            length = torch.where(accepted, 2 * length, 0.25 * length).clamp(max=1)
            best = torch.where(norm(error) < least, controls, best)
            least = torch.minimum(least, norm(error))
        return best

    def _remaining(self, balance: Balance, goal: Tensor | float, controls: Tensor) -> Tensor:
        """The way still to go, in thermal units. Its Jacobian is near the identity at the root."""
        return _least_squares(self._matrix, balance(controls) - goal)

    def _jacobian(self, function: Balance, at: Tensor, value: Tensor) -> Tensor:
        """`(..., K, C)` by finite differences: a balance already holds a derivative of `H`."""
        probes = PROBE * torch.eye(at.shape[-1], dtype=at.dtype, device=at.device)
        return torch.stack([function(at + self.unit * one) - value for one in probes], -1) / PROBE


def _newton_step(jacobian: Tensor, error: Tensor) -> Tensor:
    """Newton's step, cut to size; the linear response's where Newton points the other way."""
    gain = torch.linalg.det(jacobian)[..., None]
    step = _least_squares(jacobian, error) * (BOLDEST * gain).clamp(max=1)
    return torch.where(gain > FEEBLEST, step, error)


def _least_squares(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix⁺ values`, with a slight ridge for controls that do nothing or repeat each other."""
    scale = torch.linalg.vector_norm(matrix, dim=-2, keepdim=True)
    scale = torch.where(scale > 0, scale, 1.0)
    columns = matrix / scale
    ridge = 1e-5 * torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    solution: Tensor = torch.linalg.solve_ex(
        columns.mT @ columns + ridge, columns.mT @ values[..., None]
    ).result
    return solution[..., 0] / scale[..., 0, :]


def norm(values: Tensor) -> Tensor:
    """The length of each row of `values`, `(..., 1)`."""
    lengths: Tensor = torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    return lengths
