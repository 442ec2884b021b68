"""The Boltzmann distribution of any potential, found with no knowledge of its units or shape."""

from collections.abc import Callable

import torch
from torch import Tensor

# β H for positions `(n, d)`, with infinity for NaN.
Energy = Callable[[Tensor], Tensor]

RIM = 8.0  # thermal energies above the minimum at which a trap is taken to end


def bottom(energy: Energy, origin: Tensor) -> Tensor:
    """The lowest point `(d,)` that searches along the axes reach from `origin`."""
    point = origin
    for _ in range(50):
        before = energy(point[None])
        for axis in range(len(point)):
            candidates = torch.cat([point[None], _ladder(point, axis).flatten(0, 1)])
            point = candidates[energy(candidates).argmin()]
        if not before - energy(point[None]) > 1e-3:
            break
    return point


def extent(energy: Energy, point: Tensor) -> Tensor:
    """The box `(2, d)` around `point` outside which the energy stays above the rim.

    A side on which the potential holds nothing is infinite.
    """
    rim = energy(point[None]) + RIM
    sides = []
    for axis in range(len(point)):
        ladder = _ladder(point, axis)
        inside = (energy(ladder.flatten(0, 1)) < rim).view(2, -1)
        last = (inside * torch.arange(inside.shape[1], device=point.device)).amax(1, keepdim=True)
        reach = ladder[..., axis].gather(1, last)[:, 0]
        sides.append(reach.masked_fill(inside[:, -1] | ~rim.isfinite(), torch.inf))
    return torch.stack(sides, 1)


def _ladder(point: Tensor, axis: int) -> Tensor:
    """Points `(2, rungs, d)` to either side of `point`, at distances from 2⁻⁴⁴ to 2³⁰."""
    distances = torch.arange(-44, 30, 1 / 8, device=point.device).exp2().to(point)
    ladder = point.repeat(2, len(distances), 1)
    ladder[..., axis] += torch.stack([-distances, distances])
    return ladder


def sample(energy: Energy, box: Tensor, count: int) -> Tensor:
    """`count` positions `(count, d)` from the Boltzmann distribution; the same on every call.

    Differential-evolution Monte Carlo (ter Braak 2006): each walker tries a jump along the
    difference of two others. That needs no length scale, and a whole difference crosses barriers.
    """
    generator = torch.Generator(box.device).manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=box.dtype, device=box.device)

    dim = box.shape[1]
    walkers = torch.lerp(box[0], box[1], uniform(count, dim))
    energies = energy(walkers)
    for sweep in range(60 + 60 * dim):
        first, second = (1 + uniform(2) * (count - 1)).long().tolist()
        length = (1.0, dim**-0.5, 0.3 * dim**-0.5)[sweep % 3]
        moved = walkers + length * (walkers.roll(first, 0) - walkers.roll(second, 0))
        moved_energies = energy(moved)
        accepted = moved_energies < energies - uniform(count).log()
        walkers = torch.where(accepted[:, None], moved, walkers)
        energies = torch.where(accepted, moved_energies, energies)
    return walkers[energies.isfinite()]
