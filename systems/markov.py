"""A Markov chain whose transition matrices are the protocol."""

from itertools import accumulate
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from systems import _checks
from systems._scan import matrix_scan
from systems.base import System
from torchlocal.core.precision import full_precision

ROUNDING = 2e-3  # how far given probabilities may stray from the simplex
NOISE = 0.25  # the same for measured ones; counts and percentages are still caught


class MarkovChain(System):
    """`p(t + 1) = W(t) p(t)`, where `W[i, j]` is the probability of a jump from `j` to `i`.

    The protocol is `(steps, *batch, M, M)`, with columns that sum to 1, and starts random.
    The trajectory is `(steps + 1, *batch, M)`.

    Args:
        initial: `p(0)`, `(M,)`, or `(members, M)` for a batch of chains.
        steps: number of matrices.
        seed: for the starting matrices; by default they come from torch's global generator.

    Example:
        >>> swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
        >>> MarkovChain([0.75, 0.25], steps=1).simulate([swap])
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
    """

    initial: Tensor
    remedy = "keep the columns of every matrix summing to 1"

    def __init__(self, initial: Any, steps: int, *, seed: int | None = None) -> None:
        initial = _checks.tensor("initial", initial)
        if initial.ndim not in (1, 2) or initial.numel() == 0:
            raise ValueError(
                f"initial has shape {tuple(initial.shape)}; give the probabilities of the M "
                "states, (M,), or (members, M) for a batch."
            )
        _check_probabilities("initial", initial, ("member",)[: initial.ndim - 1])
        size = initial.shape[-1]
        super().__init__(steps, 1.0, (size, size), (size,), initial.shape[:-1])
        self.register_buffer("initial", initial)
        draws = 1 - torch.rand(self.protocol.shape, generator=_generator(seed), device="cpu")
        self.protocol.detach().copy_(draws / draws.sum(-2, keepdim=True))

    def evolve(self, protocol: Tensor) -> Tensor:
        states = _propagate(protocol, self.initial.unsqueeze(-1))[..., 0]
        if states.requires_grad:
            return states
        totals = states.sum(-1, keepdim=True)
        return states * (totals[0] / totals)  # or the columns' rounding adds up over time

    @full_precision
    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """The change of each `W(t)` that turns `trial` into `target`.

        With `e = target − trial`, it delivers `e(t + 1) − W(t) e(t)` by rerouting jumps from the
        states that get too much to those that get too little. `W` stays stochastic.
        """
        matrices = self.protocol.detach()
        source = torch.cat([trial[:1], target[1:-1]])  # no protocol can change row 0
        wanted = (target - trial)[1:] - _apply(matrices, source - trial[:-1])
        return _reroute(matrices, _apply(matrices, source), wanted)

    def project(self, protocol: Tensor) -> Tensor:
        """The stochastic matrices nearest to `protocol`, in the Euclidean norm."""
        # Each column is lowered by the level that leaves a sum of 1 above zero. That level is
        # the largest of the k levels at which the k highest entries would sum to 1.
        columns = protocol - protocol.amax(-2, keepdim=True)  # so that huge entries lose no digits
        excess = columns.sort(-2, descending=True).values.cumsum(-2) - 1
        counts = torch.arange(1, protocol.shape[-2] + 1, device=protocol.device).unsqueeze(-1)
        return (columns - (excess / counts).amax(-2, keepdim=True)).clamp(min=0)

    def as_protocol(self, values: Any) -> Tensor:
        protocol = super().as_protocol(values)
        # A gradient method may probe just outside the constraints.
        if not (protocol.requires_grad and torch.is_grad_enabled()):
            axes = ("matrix", *("member" for _ in self.batch_shape), "column")
            hint = "W[i, j] is the jump from j to i, so transpose a matrix whose rows sum to 1"
            _check_probabilities("protocol", protocol.detach().mT, axes, hint=hint)
        return protocol

    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        rows = super().as_trajectory(values, name)
        slack = NOISE if name == "measured" else ROUNDING
        _check_probabilities(name, rows, ("row", "member")[: rows.ndim - 1], slack)
        return rows

    def extra_repr(self) -> str:
        return f"states={self.state_shape[0]}, steps={self.steps}"


def _propagate(matrices: Tensor, initial: Tensor) -> Tensor:
    # A scan multiplies whole matrices, which on a CPU pays only for many small ones.
    work = matrices[0].numel() * matrices.shape[-1]
    if matrices.device.type != "cpu" or (len(matrices) > 64 and work < 30_000):
        return matrix_scan(matrices, torch.zeros_like(matrices[..., :1]), initial)
    return torch.stack(list(accumulate(matrices, lambda p, w: w @ p, initial=initial)))


def _generator(seed: Any) -> torch.Generator | None:
    if seed is not None and not isinstance(seed, Integral):
        raise ValueError(f"seed is {seed!r}; give a whole number, or None.")
    return None if seed is None else torch.Generator().manual_seed(int(seed))


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


def _reroute(matrices: Tensor, arrivals: Tensor, wanted: Tensor) -> Tensor:
    """A change of `matrices` that adds `wanted` to their `arrivals`, as far as that is possible."""
    tiny = torch.finfo(matrices.dtype).tiny
    wanted = wanted - arrivals * wanted.sum(-1, keepdim=True)  # probability is conserved
    gains, losses = wanted.clamp(min=0), (-wanted).clamp(min=0)
    shares = gains / gains.sum(-1, keepdim=True).clamp(min=tiny)
    taken = (losses / arrivals.clamp(min=tiny)).clamp(max=1).unsqueeze(-1) * matrices
    taken = taken * shares.sum(-1)[..., None, None]  # nothing, where no state is to gain
    return shares.unsqueeze(-1) * taken.sum(-2, keepdim=True) - taken


def _check_probabilities(
    name: str,
    vectors: Tensor,
    axes: tuple[str, ...],
    slack: float = ROUNDING,
    hint: str = "divide counts or percentages by their sum",
) -> None:
    """Refuse `vectors` unless each is a probability vector. `axes` names all but the last axis."""
    if vectors.is_meta:
        return
    sums = vectors.sum(-1)
    if vectors.min() >= -slack and (sums - 1).abs().max() <= slack:
        return
    lowest = vectors.amin(-1)
    index = tuple(torch.maximum(-lowest, (sums - 1).abs()).gt(slack).nonzero()[0].tolist())
    place = "".join(f", {axis} {i}" for axis, i in zip(axes, index, strict=True))[1:]
    if lowest[index] < -slack:
        fault = f"it holds {lowest[index]:.6g}; give no negative values"
    else:
        fault = f"it sums to {sums[index]:.6g}, not 1; {hint}"
    raise ValueError(f"{name}{place} is not a probability vector: {fault}.")
