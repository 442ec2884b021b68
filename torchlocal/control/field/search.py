"""A first guess of the registration: which pixels flicker as which controls did?"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchlocal.control.field.filters import blurred, slope
from torchlocal.control.field.registration import Registration, centres, shrunk
from torchlocal.numerics.signals import Array

# The movies are blurred to about a twenty-fifth of their side, and the maps that are tried lie
# about that far apart: turns of 10°, zooms of 19%, and 17 shifts along each axis.
COARSE, BLUR, TURNS, SHIFTS = 32, 1.2, 36, 17
ZOOMS = 2 ** np.linspace(-1.75, 1.75, 15)
USUAL = ZOOMS[6:9]
GUESSES, LIKELY = 2, 7
LONGEST_DELAY = 32  # frames, and at most a third of the movie


def guesses(probe: Tensor, answer: Tensor) -> Iterator[tuple[Registration, int, bool]]:
    """Likely maps. With each, its channel, and whether that follows the slope of the probe."""
    few = side(probe)
    lit, seen = _coarse(probe, few, few), _coarse(answer.diff(dim=1), 2 * few, few)
    slopes = [slope(lit, axis) for axis in (2, 3) if lit.shape[axis] > 1]
    likeness = _likeness(torch.cat([lit, *slopes]), seen)
    kinds, likeness = likeness.shape[-3:], likeness.flatten(-3)
    # Where a drive, a delay and a channel are right, each control has some pixel that is like it.
    likely = likeness.abs().amax((2, 3)).sum((0, 1)).argsort(descending=True).cpu().numpy()
    for zooms, tried in (USUAL, likely[:LIKELY]), (ZOOMS, likely):  # only if the caller asks on
        grids = probe.shape[-2:], answer.shape[-2:]
        scores, matrices = _vote(likeness[..., tried.tolist()], *grids, zooms)
        order = [(matrices[n], *np.unravel_index(tried[n], kinds)) for n in np.argsort(-scores)]
        wide = [[one for one in order if bool(one[1]) == sloped][:GUESSES] for sloped in (0, 1)]
        for matrix, drive, delay, channel in order[:1] if zooms is USUAL else wide[0] + wide[1]:
            yield Registration(matrix, int(delay)), int(channel), bool(drive)


def side(probe: Tensor) -> int:
    """The pixels along a side of the coarse movies. A line needs more, to have enough samples."""
    return COARSE * (2 if probe.shape[-2] == 1 else 1)


def _coarse(movie: Tensor, most: int, few: int) -> Tensor:
    """What changes quickly and locally, since that has the most independent samples."""
    small = shrunk(movie, (most, most))
    across = [BLUR * n / max(few, n / 2) for n in small.shape[-2:]]
    small = blurred(small, [0.7, *across]) - blurred(small, [4, *across])
    return small - small.mean((-2, -1), keepdim=True)


def _likeness(drives: Tensor, seen: Tensor) -> Tensor:
    """Correlations in time: `(y, x of some controls, y, x of pixels, drives, delays, channels)`."""
    points = drives.new_tensor(centres((1, 32) if drives.shape[-2] == 1 else (8, 8))[..., :2])
    points = points.expand(len(drives), -1, -1, -1)
    series = functional.grid_sample(drives, points, padding_mode="border", align_corners=False)
    series, seen = (functional.normalize(x, dim=1, eps=1e-30) for x in (series, seen))
    later = functional.pad(series, (0, 0, 0, 0, min(series.shape[1] // 3, LONGEST_DELAY), 0))
    return torch.einsum("kdijt,ctyx->ijyxkdc", later.unfold(1, seen.shape[1], 1).flip(1), seen)


def _vote(
    likeness: Tensor, grid: tuple[int, ...], camera: tuple[int, ...], zooms: Array
) -> tuple[Array, Array]:
    """For each of the last axis: the map along which `likeness` adds up best, after its score."""
    line, (height, width, kinds) = grid[0] == 1, likeness.shape[2:]
    points = centres(likeness.shape[:2])[..., :2].reshape(-1, 2)
    steps = centres((1, 4 * SHIFTS + 1) if line else (SHIFTS, SHIFTS))[..., :2].reshape(-1, 2)
    # A last column counts the controls in view, and a border of zeros stands for all beyond it.
    table = functional.pad(functional.pad(likeness, (0, 1), value=1), (0, 0, 1, 1, 1, 1))
    first = torch.arange(len(points), device=table.device) * (height + 2) * (width + 2)
    linear, sides = _turns(grid, camera), table.new_tensor([width, height])
    scores, matrices = np.full(kinds, -1.0), np.tile(np.eye(3), (kinds, 1, 1))
    for zoom in np.geomspace(zooms[0], zooms[-1], 4 * len(zooms) - 3) if line else zooms:
        shifts = steps * (abs(1 - zoom) + min(zoom, 1) / 1.5)
        mapped = table.new_tensor(zoom * np.einsum("mij,pj->mpi", linear, points))[:, None]
        places = (mapped + table.new_tensor(shifts + 1)[:, None]).mul_(sides / 2).add_(1)
        x, y = places.clamp_(0 * sides, sides + 1).int().flatten(0, 1).unbind(-1)
        votes = functional.embedding_bag(
            first + y * (width + 2) + x, table.flatten(0, 3), mode="sum"
        )
        top, at = (votes[:, :-1].abs() / votes[:, -1:].clamp(min=8).sqrt()).max(0)
        turn, shift = np.divmod(at.cpu().numpy(), len(shifts))
        better = top.cpu().numpy() > scores
        scores[better] = top.cpu().numpy()[better]
        matrices[better, :2] = np.dstack([zoom * linear[turn], shifts[shift]])[better]
    return scores, matrices


def _turns(grid: tuple[int, ...], camera: tuple[int, ...]) -> Array:
    """Each turn and its mirror image, both for images that fit each other and for square pixels."""
    if grid[0] == 1:
        return np.array([np.eye(2), np.diag([-1.0, 1.0])])
    angles = np.arange(TURNS) * 2 * math.pi / TURNS
    turns = np.array([[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles])
    turns = np.r_[turns, turns * (1, -1)]
    if grid[0] == grid[1] and camera[0] == camera[1]:
        return np.asarray(turns)
    wide, across = (np.array(sides[::-1]) / max(sides) for sides in (grid, camera))
    return np.asarray(np.r_[turns, turns * wide / across[:, None]])
