"""Exact steps of a Gaussian under linear forces, and their inverse.

Rows are packed as in `gaussian`. `reach` is the mobility times the length of a step.
"""

import torch
from torch import Tensor

from systems._scan import matrix_scan
from systems.linear import matrices
from systems.linear.gaussian import pack, unpack
from systems.linear.matrices import congruent, identity, symmetric
from systems.particles.base import movable

SOFTENING = 0.1  # the share of its stiffness that any direction keeps, at least, in one update


def evolve(initial: Tensor, protocol: Tensor, reach: Tensor, beta: Tensor) -> Tensor:
    """`m ← a + A (m − a)` and `C ← A C A + (I − A²) (βK)⁻¹`, with `A = exp(−μK dt)`."""
    (mean, covariance), (rest, stiffness) = unpack(initial), unpack(protocol)
    stiffness = symmetric(stiffness)
    decay, compliance = _propagators(stiffness, reach)
    means = matrix_scan(decay, compliance @ stiffness @ rest[..., None], mean[..., None])
    noise = (compliance + compliance @ decay) / beta
    return pack(means[..., 0], symmetric(matrix_scan(decay, noise, covariance, act=congruent)))


def invert(target: Tensor, trial: Tensor, protocol: Tensor, reach: Tensor, floor: Tensor) -> Tensor:
    """The change of `protocol` that turns `trial` into `target`, with `K` kept above `floor`."""
    rest, stiffness = unpack(protocol)
    shift, widening = unpack(target[1:] - trial[1:])
    shift_before, widening_before = unpack(movable(target - trial))
    decay, compliance = _propagators(stiffness, reach)
    wanted = widening - congruent(decay, widening_before)
    stiffening = _stiffening(stiffness, unpack(target)[1], wanted, reach)
    stiffer = matrices.raised(stiffness + stiffening, floor)
    # A step takes m to m + R (a − m), where R is the share of the way that it covers.
    covers, will_cover = compliance @ stiffness, _propagators(stiffer, reach)[1] @ stiffer
    stretch = rest - unpack(trial[:-1])[0]
    lacking = (shift - shift_before)[..., None] + (covers - will_cover) @ stretch[..., None]
    move = shift_before + torch.linalg.solve_ex(will_cover, lacking).result[..., 0]
    return pack(move, stiffer - stiffness)


def _propagators(stiffness: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The decay `A` and the compliance `(I − A) K⁻¹` of each step.

    One block exponential gives both, with no inverse of a soft `K`, and with a gradient that is
    finite at equal eigenvalues.
    """
    size = stiffness.shape[-1]
    top = torch.cat([-reach * stiffness, identity(stiffness).expand_as(stiffness)], -1)
    blocks = torch.linalg.matrix_exp(torch.cat([top, torch.zeros_like(top)], -2))
    return blocks[..., :size, :size], reach * blocks[..., :size, size:]


def _stiffening(stiffness: Tensor, covariances: Tensor, widening: Tensor, reach: Tensor) -> Tensor:
    """The change of `K` that adds `widening` within each step between `covariances`.

    `dC/dt` changes by `−μ (δK C + C δK)`, and each pair of modes then relaxes at its own rate.
    """
    values, modes = torch.linalg.eigh(stiffness)
    sums = matrices.pair_sums(values)
    response = torch.expm1(-reach * sums) / sums
    felt = _felt_covariance(covariances, modes, 2 * reach * values.unsqueeze(-2))
    change = matrices.solve_lyapunov(felt, congruent(modes.mT, widening) / response)
    # As a multiple of K itself, no direction may fall below SOFTENING.
    roots = values.sqrt().unsqueeze(-2)
    ratios, axes = torch.linalg.eigh(change / (roots * roots.mT))
    limited = torch.diag_embed(ratios.clamp(min=SOFTENING - 1))
    return symmetric(congruent(modes * roots @ axes, limited))


def _felt_covariance(covariances: Tensor, modes: Tensor, exponents: Tensor) -> Tensor:
    """The mean of `C` over each step, weighted by what survives to its end, in the modes' basis.

    It lies halfway between the two ends in a short step, and at the later end in a long one.
    """
    x = exponents.clamp(0.05, 30)  # beyond these the weight is ½ or 0, and its formula loses digits
    early = (x / torch.expm1(x) - torch.exp(-x)) / -torch.expm1(-x)
    first, last = (modes * early.sqrt()).mT, (modes * (1 - early).sqrt()).mT
    return congruent(first, covariances[:-1]) + congruent(last, covariances[1:])
