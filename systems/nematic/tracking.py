"""Following defects from frame to frame."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from systems import _checks
from systems.nematic import measured
from systems.nematic.defects import Defects, defect_slots, floating
from torchlocal.core.periodic import nearest_image

LONGEST_WAIT = 5  # frames for which a track waits for a defect that is out of sight


class Tracks(NamedTuple):
    """Defects through time. A batch axis, if any, follows the time axis.

    Attributes:
        position: `(rows, n, 2)`. It runs on past a periodic edge, with no jump, and is NaN from
            the row in which the defect is gone, and in rows that hide it.
        charge: `(n,)`.
        orientation: `(rows, n)`, as in `find_defects`.
        newborn: `(rows, 2)`, the place of a new defect in each row that has more defects than
            the row before, and NaN in all others.
    """

    position: Tensor
    charge: Tensor
    orientation: Tensor
    newborn: Tensor


def track_defects(
    trajectory: Any,
    start: Any = None,
    *,
    reach: float = 8.0,
    smooth: float = 0.0,
    periodic: bool = True,
) -> Tracks:
    """Follow defects through `trajectory` `(rows, *batch, 3, ny, nx)`.

    Each passes to the nearest defect of its own charge in the next frame. A blank frame, or a
    region of NaN, may hide a defect for up to five frames; it is then sought within twice `reach`.

    Args:
        trajectory: frames of Qxx, Qxy and Qyy.
        start: `(x, y)` or `(*batch, n, 2)`, near the defects to follow in the first frame.
            By default all of them, −½ first.
        reach: the farthest, in cells, that a defect moves between two frames or lies from `start`.
        smooth, periodic: as in `find_defects`.

    Example:
        >>> from systems import defect_pair
        >>> frames = [defect_pair((24, 24), (12.5, 12.5), (x % 24, 12.5)) for x in (2.5, -1.5)]
        >>> track_defects(frames, start=(2, 12)).position[:, 0, 0].round(decimals=1)
        tensor([ 2.5000, -1.5000])
    """
    frames = _as_frames(trajectory)
    reach = _checks.positive("reach", reach)
    if periodic:
        measured.check_periodic(frames)
    found = defect_slots(frames, smooth, periodic)
    size = frames.new_tensor(frames.shape[:-3:-1]) if periodic else None
    masked = _masked(frames, found, size, reach)
    shown = _last_shown(masked, found)
    opening = 0 if masked is None else int(shown[0].max())
    first = Defects(*(values[opening] for values in found))
    here = _as_start(start, first)
    charge = first.charge.gather(-1, _link(here, first.position, first.charge, size)[0])
    positions, slots, waited = [], [], torch.zeros_like(charge)
    for row, (places, charges) in enumerate(zip(found.position, found.charge, strict=True)):
        alike = charges.unsqueeze(-2) * charge.unsqueeze(-1) > 0
        slot, move = _link(here, places, charges, size, alike)
        own = _is_own(slot, move, reach if masked is None else reach * (1 + waited.sign()))
        seen = here + move.masked_fill(~own.unsqueeze(-1), math.nan)
        if masked is None:
            here = seen
        else:
            waits = ~own & (waited < LONGEST_WAIT) & _is_near(masked[row], here, size, reach)
            here, waited = here.where(waits.unsqueeze(-1), seen), (waited + (row > opening)) * waits
        positions.append(seen)
        slots.append(slot)
    position = torch.stack(positions)
    if start is not None:
        _check_found(start, position[opening], first, reach)
    gone = position[..., 0].isnan()
    orientation = found.orientation.gather(-1, torch.stack(slots)).masked_fill(gone, math.nan)
    return Tracks(position, charge, orientation, _newborn(found, shown, size))


def _masked(frames: Tensor, found: Defects, size: Tensor | None, reach: float) -> Tensor | None:
    """The cells that show nothing, `(rows, *batch, ny, nx)`; None if there are none.

    A uniform frame is blank if it has no order, or if the defects of the frame before lay too far
    from their opposites to annihilate.
    """
    if frames.is_meta:
        return None
    low, high = frames.amin((-2, -1)), frames.amax((-2, -1))
    blank = (low == high).all(-1)
    if not (blank.any() or high.isnan().any()):
        return None
    for row in blank.reshape(len(blank), -1).any(1).nonzero()[:, 0].tolist():
        before = max(row - 1, 0)
        places, charges = found.position[before], found.charge[before]
        opposite = charges.unsqueeze(-2) * charges.unsqueeze(-1) < 0
        apart = _link(places, places, charges, size, opposite)[1].norm(dim=-1)
        survives = ((apart > reach) & (charges != 0)).any(-1) | (blank[before] & (row > 0))
        blank[row] &= survives | (high[row] == 0).all(-1)
    masked = frames.isnan().any(-3) | blank[..., None, None]
    if masked.all():
        raise ValueError("trajectory is blank or NaN everywhere; give frames that show a field.")
    return masked


def _last_shown(masked: Tensor | None, found: Defects) -> Tensor:
    """For each row, the latest one up to it that is not blank, or else the first such."""
    rows = torch.ones_like(found.charge[..., 0], dtype=torch.long).cumsum(0) - 1
    if masked is None:
        return rows
    blank = masked.flatten(-2).all(-1)
    return rows.where(~blank, blank.byte().argmin(0)).cummax(0).values


def _is_near(masked: Tensor, here: Tensor, size: Tensor | None, reach: float) -> Tensor:
    """Whether a masked cell lies within `reach` of each of `here`, along both axes."""

    def window(axis: int) -> Tensor:
        apart = torch.arange(masked.shape[-1 - axis]).to(here) - here[..., axis, None]
        return (apart if size is None else nearest_image(apart, size[axis])).abs() <= reach

    return (window(1).to(here) @ masked.to(here) * window(0)).sum(-1) > 0


def _offsets(here: Tensor, places: Tensor, size: Tensor | None) -> Tensor:
    """From each of `here` `(..., n, 2)` to each of `places` `(..., k, 2)`: `(..., n, k, 2)`."""
    offsets = places.unsqueeze(-3) - here.unsqueeze(-2)
    return offsets if size is None else nearest_image(offsets, size)


def _link(
    here: Tensor, places: Tensor, charges: Tensor, size: Tensor | None, alike: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The slot of the nearest defect, and the move to it: infinite if there is none."""
    allowed = charges.unsqueeze(-2) != 0 if alike is None else alike
    offsets = _offsets(here, places, size).masked_fill(~allowed.unsqueeze(-1), math.inf)
    slot = offsets.square().sum(-1).argmin(-1)
    return slot, offsets.take_along_dim(slot[..., None, None], -2).squeeze(-2)


def _is_own(slot: Tensor, move: Tensor, reach: Tensor | float) -> Tensor:
    """Whether each track keeps the defect it chose: within reach, and no other track is nearer."""
    length = move.square().sum(-1)
    rank = length.argsort(stable=True).argsort()
    rival = (slot.unsqueeze(-1) == slot.unsqueeze(-2)) & (rank.unsqueeze(-2) < rank.unsqueeze(-1))
    return (length <= reach**2) & ~rival.any(-1)


def _newborn(found: Defects, shown: Tensor, size: Tensor | None) -> Tensor:
    """In rows that gain defects, the one farthest from all those of the row before."""
    before = torch.cat([shown[:1], shown[:-1]]).unsqueeze(-1)
    charges = found.charge.take_along_dim(before, 0)
    places = found.position.take_along_dim(before.unsqueeze(-1), 0)
    _, move = _link(found.position, places, charges, size)
    farthest = move.square().sum(-1).masked_fill(found.charge == 0, -1).argmax(-1)
    place = found.position.take_along_dim(farthest[..., None, None], -2).squeeze(-2)
    gained = found.charge.abs().sum(-1) > charges.abs().sum(-1)
    return place.masked_fill(~gained.unsqueeze(-1), math.nan)


def _as_frames(trajectory: Any) -> Tensor:
    frames = floating(trajectory)
    if frames is None or _checks.first_bad_row(frames) is not None:
        frames = _checks.tensor("trajectory", trajectory, frames, gaps=True)
    if frames.ndim < 4 or frames.shape[-3] != 3 or not frames.numel():
        raise ValueError(
            f"trajectory has shape {tuple(frames.shape)}; give frames of Qxx, Qxy and Qyy, "
            "(rows, 3, ny, nx). director_field(angles) makes them from director angles."
        )
    return frames.detach()


def _as_start(start: Any, first: Defects) -> Tensor:
    """Where the tracks begin, `(*batch, n, 2)`."""
    batch, spare = first.charge.shape[:-1], first.charge == 0
    if start is None:
        count = 2 if spare.is_meta else max(int((~spare).sum(-1).max()), 1)
        order = first.charge.masked_fill(spare, 1).argsort(stable=True)[..., :count, None]
        return first.position.masked_fill(spare[..., None], math.nan).take_along_dim(order, -2)
    points: Tensor = torch.atleast_2d(_checks.tensor("start", start, first.position))
    if points.shape[-1] != 2 or points.shape[:-2] not in ((), batch):
        raise ValueError(f"start has shape {tuple(points.shape)}; give (x, y), or (n, 2).")
    return points.expand(*batch, -1, 2)


def _check_found(start: Any, position: Tensor, first: Defects, reach: float) -> None:
    if position.is_meta or not position.isnan().any():
        return
    *member, track = position[..., 0].isnan().nonzero()[0].tolist()
    x, y = _as_start(start, first)[(*member, track)].tolist()
    places = first.position[tuple(member)][first.charge[tuple(member)] != 0].tolist()
    listed = ", ".join(f"({a:.1f}, {b:.1f})" for a, b in places[:6]) + ", ..." * (len(places) > 6)
    raise ValueError(
        f"There is no defect of its own within {reach:g} cells of the start ({x:g}, {y:g}); "
        + (f"start at one of {listed}." if places else "the first frame has no defects at all.")
    )
