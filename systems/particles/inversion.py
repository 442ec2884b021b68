"""Which controls would have carried the target through each step? Solved for all rows at once."""

from collections.abc import Callable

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


def match_balance(
    of_target: Balance,
    of_trial: Balance,
    controls: Tensor,
    fisher: Tensor,
    allowed: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """The change of `controls` under which the target's balance equals the trial's.

    A right model leaves nothing of the trial unexplained. What a wrong one leaves is taken to
    recur, so the change vanishes when trial and target agree, whatever the model.

    Args:
        of_target: the balance of the target's steps.
        of_trial: the balance of the trial's steps.
        controls: those of the trial, `(rows, *batch, C)`.
        fisher: `(rows, *batch, C, C)`. Its diagonal gives each control its thermal unit.
        allowed: whether a row of controls may be used, `(rows, *batch)`.
    """
    information = fisher.diagonal(0, -2, -1)
    unit = torch.where(information > 0, information.rsqrt(), 0.0)
    origin, offset = torch.zeros_like(controls), of_trial(controls)
    response = _jacobian(lambda change: of_trial(controls + unit * change), origin, offset)

    def remaining(change: Tensor) -> Tensor:
        return _least_squares(response, of_target(controls + unit * change) - offset)

    change = _newton(remaining, origin, allowed and (lambda step: allowed(controls + unit * step)))
    return (unit * change).nan_to_num(0.0, 0.0, 0.0)


def _newton(remaining: Balance, change: Tensor, allowed: Balance | None) -> Tensor:
    """Safeguarded Newton steps on `remaining`, whose Jacobian is near the identity at its root.

    The count is fixed and each row backs off alone: no row reads another, and the host never waits.
    """
    error = remaining(change)
    best, least = change, _norm(error)
    length = torch.ones_like(least)
    for slack in SLACK:
        moved = change - length * _newton_step(_jacobian(remaining, change, error), error)
        moved_error = remaining(moved)
        accepted = _norm(moved_error) < slack * _norm(error)
        if allowed:
            accepted &= allowed(moved)[..., None]
        change = torch.where(accepted, moved, change)
        error = torch.where(accepted, moved_error, error)
        length = torch.where(accepted, 2 * length, 0.25 * length).clamp(max=1)
        best = torch.where(_norm(error) < least, change, best)
        least = torch.minimum(least, _norm(error))
    return best


def _newton_step(jacobian: Tensor, error: Tensor) -> Tensor:
    """Newton's step, cut to size; the linear response's where Newton points the other way."""
    gain = torch.linalg.det(jacobian)[..., None]
    step = _least_squares(jacobian, error) * (BOLDEST * gain).clamp(max=1)
    return torch.where(gain > FEEBLEST, step, error)


def _jacobian(function: Balance, at: Tensor, value: Tensor) -> Tensor:
    """`(..., K, C)` by finite differences, since `function` already holds a derivative of `H`."""
    probes = PROBE * torch.eye(at.shape[-1], dtype=at.dtype, device=at.device)
    return torch.stack([function(at + probe) - value for probe in probes], -1) / PROBE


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


def _norm(values: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(values, dim=-1, keepdim=True)
    return norm
