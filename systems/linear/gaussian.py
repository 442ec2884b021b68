"""Gaussian distributions in the energy `H = ½ (q − a)ᵀ K (q − a)`.

A vector and a matrix travel together as one array `(..., N + 1, N)`, the vector on top: a state
is a mean and a covariance, and the controls are `a` and `K`.
"""

import torch
from torch import Tensor

from systems.linear import matrices
from systems.linear.matrices import congruent, identity, outer, symmetric


def pack(vector: Tensor, matrix: Tensor) -> Tensor:
    leading = torch.broadcast_shapes(vector.shape[:-1], matrix.shape[:-2])
    parts = vector.unsqueeze(-2).expand(*leading, -1, -1), matrix.expand(*leading, -1, -1)
    return torch.cat(parts, -2)


def unpack(rows: Tensor) -> tuple[Tensor, Tensor]:
    return rows[..., 0, :], rows[..., 1:, :]


def dual(rows: Tensor, beta: Tensor) -> Tensor:
    """The equilibrium state of these controls, or the controls whose equilibrium is this state.

    Both are the same map, since `C = (βK)⁻¹`. `beta` broadcasts against the matrices.
    """
    vector, matrix = unpack(rows)
    return pack(vector, matrices.inverse(beta * matrix))


def kl_divergence(first: Tensor, second: Tensor) -> Tensor:
    """`D[first ‖ second]`, from their difference, so that it stays accurate when they are close."""
    shift, widening = unpack(first - second)
    whitening = matrices.whitening(unpack(second)[1])
    excess: Tensor = torch.linalg.eigvalsh(congruent(whitening, widening))
    excess = excess.clamp(min=torch.finfo(excess.dtype).eps - 1)
    return ((whitening @ shift.unsqueeze(-1))[..., 0].square() + excess - excess.log1p()).sum(
        -1
    ) / 2


def energy_gradient(states: Tensor, controls: Tensor) -> Tensor:
    """`⟨∂H/∂a⟩ = −K (m − a)` and `⟨∂H/∂K⟩ = ½ (C + (m − a)(m − a)ᵀ)`, packed."""
    (mean, covariance), (rest, stiffness) = unpack(states), unpack(controls)
    stretch = mean - rest
    force = (stiffness @ stretch.unsqueeze(-1))[..., 0]
    return pack(-force, (covariance + outer(stretch, stretch)) / 2)


def energy(states: Tensor, controls: Tensor) -> Tensor:
    """`⟨H⟩`, which is linear in `K`."""
    return (unpack(energy_gradient(states, controls))[1] * unpack(controls)[1]).sum((-2, -1))


def gradient_covariance(states: Tensor, controls: Tensor) -> Tensor:
    """The covariance of `∂H/∂λ` over the flattened controls, `(..., N² + N, N² + N)`."""
    (mean, covariance), (rest, stiffness) = unpack(states), unpack(controls)
    # ∂H/∂λ has a part linear in the fluctuation of q and a quadratic part, which are uncorrelated.
    lever = symmetric(outer((mean - rest).unsqueeze(-2), identity(stiffness)))
    linear = pack(-stiffness, lever).flatten(-2).mT
    variances, modes = torch.linalg.eigh(covariance)
    return congruent(linear, covariance) + _over_pairs(modes, outer(variances, variances) / 2)


def friction(controls: Tensor, beta: Tensor) -> Tensor:
    """`β ∫₀^∞ Cov(∂H/∂λ(0), ∂H/∂λ(t)) dt` in equilibrium at unit mobility, shaped as the above."""
    stiffness = unpack(controls)[1]
    rates, modes = torch.linalg.eigh(stiffness)
    dragged = pack(identity(stiffness), stiffness.new_zeros(2 * stiffness.shape[-1:])).flatten(-2)
    weights = 1 / (2 * beta * outer(rates, rates) * matrices.pair_sums(rates))
    return dragged.mT @ dragged + _over_pairs(modes, weights)


def _over_pairs(modes: Tensor, weights: Tensor) -> Tensor:
    """`Σᵢⱼ wᵢⱼ uᵢⱼ uᵢⱼᵀ`, where `uᵢⱼ` is the symmetric change of `K` that couples two modes."""
    couplings = symmetric(outer(modes.mT.unsqueeze(-2), modes.mT.unsqueeze(-3))).flatten(-4, -3)
    directions = pack(modes.new_zeros(modes.shape[-1]), couplings).flatten(-2)
    return directions.mT @ (weights.flatten(-2).unsqueeze(-1) * directions)
