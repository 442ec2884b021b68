"""Symmetric matrices, in batches along the leading axes."""

import torch
from torch import Tensor


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def outer(first: Tensor, second: Tensor) -> Tensor:
    return first.unsqueeze(-1) * second.unsqueeze(-2)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def congruent(basis: Tensor, matrix: Tensor) -> Tensor:
    """`B M Bᵀ`: what the map `B` makes of a covariance `M`."""
    return basis @ matrix @ basis.mT


def inverse(matrix: Tensor) -> Tensor:
    return symmetric(torch.linalg.inv_ex(matrix).inverse)


def whitening(matrix: Tensor) -> Tensor:
    """`B` such that `B M Bᵀ = I`, for a positive definite `M`."""
    root = torch.linalg.cholesky_ex(matrix).L
    solved: Tensor = torch.linalg.solve_triangular(root, identity(matrix), upper=False)
    return solved


def pair_sums(values: Tensor) -> Tensor:
    """`vᵢ + vⱼ`."""
    return values.unsqueeze(-1) + values.unsqueeze(-2)


def solve_lyapunov(matrix: Tensor, right: Tensor) -> Tensor:
    """`X` such that `M X + X M = R`, for a positive definite `M`."""
    values, basis = torch.linalg.eigh(matrix)
    floor = torch.finfo(matrix.dtype).eps * values[..., -1:]
    return congruent(basis, congruent(basis.mT, right) / pair_sums(values.maximum(floor)))


def raised(matrix: Tensor, floor: Tensor | float) -> Tensor:
    """The nearest symmetric matrix with no eigenvalue below `floor`, nor lost in rounding."""
    matrix = symmetric(matrix)
    values, basis = torch.linalg.eigh(matrix)
    rounding = 4 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
    lowest = (rounding * values.abs().amax(-1, keepdim=True)).clamp(min=floor)
    # Adding only what is lacking leaves an allowed matrix exactly as it was.
    return symmetric(matrix + congruent(basis, torch.diag_embed((lowest - values).clamp(min=0))))


def check_positive_definite(name: str, matrices: Tensor, remedy: str) -> None:
    """Refuse `matrices`, one or `(rows, ...)`, unless all are symmetric and positive definite."""
    if matrices.is_meta:
        return
    skew = (matrices - matrices.mT).abs().amax((-2, -1)) > 1e-4 * matrices.abs().amax((-2, -1))
    faults = {"symmetric": skew, "positive definite": torch.linalg.cholesky_ex(matrices).info > 0}
    for quality, bad in faults.items():
        if bad.any():
            place = f" in row {int(bad.nonzero()[0, 0])}" if bad.ndim else ""
            raise ValueError(f"{name}{place} is not {quality}; {remedy}.")
