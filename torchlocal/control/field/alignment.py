"""The exact registration, from a small model of how the probe moved the state:

    ∂y/∂t = (a jet of the light) + (jets of y and y³) + y² + (∂y/∂t a frame earlier)

A jet is a field with its slopes and curvatures, each with a weight. Without the state's own terms,
a drift would be taken for a shift of the projector. Without the powers, a material that the probe
tips into a new phase would seem to move by itself.
"""

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.control.field import search
from torchlocal.control.field.filters import blurred, slope
from torchlocal.control.field.registration import Registration, centres, shrunk
from torchlocal.numerics import least_squares
from torchlocal.numerics.signals import TINY, Array

# The least `evidence` for a match. On simulated sheets, wrong maps reach 0.04, and right
# ones 0.3 to 0.9, or 0.08 if the sheet is restless.
MATCH, SURE = 0.06, 0.4
FLICKER_MATCH = 0.015  # under a light that is new in every frame, wrong maps explain nothing
CHANCE = 100  # over the number of samples: about the share that a search explains of pure noise
LEVEL, SLOPE = [0, 3, 4], [1, 2]  # of a jet: a temperature follows the light, and a flow its slope
ITERATIONS = 6
LARGEST_MOVE = 0.1  # in one iteration: the width of the blur


def register(
    probe: Tensor, answer: Tensor, least: float = MATCH
) -> tuple[Registration, int] | None:
    """The map and delay under which `probe` explains `answer`, and the clearest channel; if any."""
    side, same_grid, found = search.side(probe), probe.shape[-2:] == answer.shape[-2:], []
    pixels_across = max(answer.shape[-2:])
    for axis in (2, 3):  # a few large lamps are matched on the camera's finer pixels
        if 1 < (lamps := probe.shape[axis]) < (pixels := min(answer.shape[axis], search.COARSE)):
            probe = probe.repeat_interleave(pixels // lamps, axis)
    coarse, probe = (shrunk(probe, (n * side,) * 2) for n in (1, 2))
    answer = shrunk(answer, (4 * side,) * 2)
    for guess, channel, sloped in search.guesses(probe, answer):
        parts, seen = SLOPE if sloped else LEVEL, answer[channel, None]
        near = range(max(guess.delay - 4, 0), min(guess.delay + 2, probe.shape[1] // 2))
        guess = replace(guess, delay=near[int(np.argmax(evidence(guess, [coarse], seen, near)))])
        better = _refined(guess, coarse, seen, parts, search.BLUR)
        found.append((evidence(better, [probe], seen)[0], better, channel, parts))
        if found[-1][0] > SURE:
            break
    share, best, channel, parts = max(found, key=lambda one: one[0])
    if share < least:
        return None
    seen = answer[channel, None]
    best = _refined(best, probe, seen, parts, 0.8)
    # Where each control has its own sensor, the least interpolation would mix neighbours.
    plain = replace(best, matrix=best.matrix.round())
    off = abs(plain.matrix - best.matrix).max() if same_grid else np.inf
    if off < 1 / pixels_across or (  # half a pixel
        off < LARGEST_MOVE and evidence(plain, [probe], seen) >= evidence(best, [probe], seen)
    ):
        return plain, channel
    return best, channel


def evidence(
    found: Registration, probes: list[Tensor], answer: Tensor, delays: range | None = None
) -> list[float]:
    """For each delay and probe, the share that it explains of what the state's own terms leave."""
    probes = [shrunk(probe, (2 * search.side(probe),) * 2) for probe in probes]
    own, rate, inside = _seen(found, probes[0], answer, 0.8)
    lights, shares = [_jet(_smooth(probe, 0.8)) for probe in probes], []
    for delay in delays or [found.delay]:
        frames, later = len(rate) - delay, (own[delay:], rate[delay:], inside)
        without = _regression(lights[0][:frames, ..., :0], *later)[1]
        for light in lights:
            left = _regression(light[:frames], *later)[1]
            chance = CHANCE / max(frames * int(inside.sum()), 1)
            shares.append(1 - left / without - chance if without else 0.0)
    return shares


def _refined(
    found: Registration, probe: Tensor, answer: Tensor, parts: list[int], blur: float
) -> Registration:
    """Gauss–Newton steps on the homography (Lucas and Kanade, inverse compositional form)."""
    x, y, one = probe.new_tensor(centres(probe.shape[-2:])).unbind(-1)
    light = _jet(_smooth(probe, blur))[: probe.shape[1] - found.delay, ..., parts]
    for _ in range(ITERATIONS):
        seen = _seen(found, probe, answer[:, found.delay :], blur)
        drive = light @ light.new_tensor(_regression(light, *seen)[0][: len(parts)])
        py, px = slope(drive, 1), slope(drive, 2)
        moves = itertools.product((px, py, -(px * x + py * y)), (x, y, one))
        moved = torch.stack([along * arm for along, arm in moves][:8], -1)
        change = np.r_[_regression(torch.cat([moved, light], -1), *seen)[0][:8], 0].reshape(3, 3)
        change *= min(1, LARGEST_MOVE / (abs(change).max() + TINY))
        matrix = found.matrix @ np.linalg.inv(np.eye(3) + change)
        found = replace(found, matrix=matrix / matrix[2, 2])
    return found


def _seen(
    found: Registration, probe: Tensor, answer: Tensor, blur: float
) -> tuple[Tensor, Tensor, Tensor]:
    """On the probe's grid: the state's own terms, its rate, and what is clear of the edges."""
    grid = tuple(probe.shape[-2:])
    moved = found(answer, grid)
    state, cubed = _smooth(moved, blur), _smooth(moved**3, blur)
    rate = state.diff(dim=0)
    earlier = torch.cat([0 * rate[:1], rate[:-1]])
    plain = torch.stack([state[:-1] ** 2, earlier, rate**0], -1)
    own = torch.cat([_jet(state[:-1]), _jet(cubed[:-1]), plain], -1)
    places = found.places(grid, probe).abs().maximum(probe.new_tensor(abs(centres(grid)[..., :2])))
    return own, rate, (places <= probe.new_tensor([1 - 3 / max(n, 16) for n in grid[::-1]])).all(-1)


def _regression(light: Tensor, own: Tensor, rate: Tensor, inside: Tensor) -> tuple[Array, float]:
    """The weights of `light` and `own` that best give `rate`, and the sum of squares left."""
    table = torch.cat([light, own, rate[..., None]], -1).mul_(inside[..., None]).flatten(0, 2)
    sums = (table.T @ table).cpu().double().numpy()
    weights = least_squares.ridge(sums[:-1, :-1], sums[:-1, -1], 1e-4)
    return weights, float(sums[-1, -1] - weights @ sums[:-1, -1])


def _smooth(movie: Tensor, blur: float) -> Tensor:
    return blurred(movie, (0.7, *(blur * min(1, side / 16) for side in movie.shape[-2:])))[0]


def _jet(movie: Tensor) -> Tensor:
    y, x = slope(movie, 1), slope(movie, 2)
    return torch.stack([movie, y, x, slope(y, 1), slope(x, 2)], -1)
