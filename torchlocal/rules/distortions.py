"""The fixed matrices that distort the feedback to a Markov chain."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks

DISTORTIONS = ("error", "dynamics")


def draw(shape: torch.Size, seed: int | None) -> dict[str, Tensor]:
    """Random `Bᵉ` and `Bᵈ` as in the paper's SI, each with a largest eigenvalue of 1.

    `Bᵈ = AᵀA` and `Bᵉ = I + P CᵀC`, where `A` and `C` are uniform on [0, 1] and `P` subtracts the
    mean of each column. They are drawn on the CPU, so a seed means the same on every device.
    """
    generator = None
    if seed is not None:
        generator = torch.Generator().manual_seed(checks.count("seed", seed, least=0))
    roots = torch.rand(2, *shape, generator=generator, dtype=torch.float64, device="cpu")
    dynamics, positive = roots.mT @ roots
    centred = _centre(positive)
    error = torch.eye(shape[-1], device="cpu") + centred
    return {
        # P CᵀC has the eigenvalues of the symmetric P CᵀC P.
        "error": error / (1 + _largest_eigenvalue(_centre(centred.mT))),
        "dynamics": dynamics / _largest_eigenvalue(dynamics),
    }


def adopt(kind: str, values: Any, shape: torch.Size) -> Tensor:
    """The user's matrices, with a warning where the paper's proof of convergence fails."""
    name = f"{kind}_feedback"
    matrices = _as_matrices(name, values, shape)
    for fault in _error_faults(matrices) if kind == "error" else _dynamics_faults(matrices):
        warnings.warn(f"{name} {fault}, so learning may not converge.", stacklevel=4)
    if matrices.ndim == 3 and len(shape) == 4:  # one for each step serves the whole batch
        matrices = matrices.unsqueeze(1)
    return matrices.expand(shape).contiguous()


def _as_matrices(name: str, values: Any, shape: torch.Size) -> Tensor:
    shapes = sorted({tuple(shape[-2:]), (shape[0], *shape[-2:]), tuple(shape)}, key=len)
    matrices = checks.tensor(name, values, torch.empty(0, dtype=torch.float64, device="cpu"))
    if matrices.shape not in shapes:
        raise ValueError(
            f"{name} has shape {tuple(matrices.shape)}; give {' or '.join(map(str, shapes))}."
        )
    if not matrices.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give finite numbers.")
    return matrices


def _error_faults(matrices: Tensor) -> list[str]:
    faults = []
    lowest = torch.linalg.eigvals(matrices).real.min()
    if lowest <= 1e-12 * matrices.abs().max():
        faults.append(f"has an eigenvalue whose real part, {lowest:.3g}, is not positive")
    sums = matrices.sum(-2)
    if (sums.amax(-1) - sums.amin(-1)).max() > 1e-5 * matrices.abs().sum(-2).max():
        faults.append("has unequal column sums, which make the update break those of W")
    return faults


def _dynamics_faults(matrices: Tensor) -> list[str]:
    lowest = torch.linalg.eigvalsh((matrices + matrices.mT) / 2).min()
    if lowest <= 1e-12 * matrices.abs().max():
        return [f"is not positive definite (its symmetric part has the eigenvalue {lowest:.3g})"]
    return []


def _centre(matrices: Tensor) -> Tensor:
    return matrices - matrices.mean(-2, keepdim=True)


def _largest_eigenvalue(symmetric: Tensor) -> Tensor:
    eigenvalues: Tensor = torch.linalg.eigvalsh(symmetric)
    return eigenvalues[..., -1:, None]
