"""The nematic on the CPU: `physics` compiled to vector loops, and threaded.

One sweep down the rows computes the stress two rows ahead and the flow one row ahead of the update.
Both live in small ring buffers, so only Q and the activity travel through memory. Each thread
sweeps its own band and recomputes the few rows beside it, so the result does not depend on how
many threads there are.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from systems._jit import follow_torch_threads, kernel
from systems.nematic import physics, simd
from systems.nematic.physics import Material, Triple
from systems.nematic.simd import Cursor, over_row

RING = 4  # rows of a ring buffer
CELLS_PER_THREAD = 8192  # with fewer, waking a thread costs more than it saves


class Rings(NamedTuple):
    """Working rows, each array `(bands, RING, components, padded nx)`."""

    molecular: np.ndarray
    stress_x: np.ndarray
    stress_y: np.ndarray
    flow: np.ndarray


@over_row
def _stress_row(
    field: Cursor,
    activity: Cursor,
    molecular: Cursor,
    stress_x: Cursor,
    stress_y: Cursor,
    material: Material,
) -> None:
    at = field.stencil(3)
    q, (alpha,) = at(0, 0), activity.stencil(1)(0, 0)
    h = physics.molecular_field(q, physics.laplacian(at), material)
    columns = physics.stress(q, physics.d_dx(at), physics.d_dy(at), h, alpha, material)
    molecular.store(h)
    stress_x.store(columns[0])
    stress_y.store(columns[1])


@over_row
def _flow_row(stress_x: Cursor, stress_y: Cursor, flow: Cursor, material: Material) -> None:
    flow.store(physics.velocity(stress_x.stencil(2), stress_y.stencil(2), material))


def _rate(field: Cursor, molecular: Cursor, flow: Cursor, material: Material) -> Triple:
    at, h = field.stencil(3), molecular.stencil(3)(0, 0)
    slopes = physics.d_dx(at), physics.d_dy(at)
    return np.array(physics.rate(at(0, 0), *slopes, h, flow.stencil(2), material))


@over_row
def _predict_row(
    field: Cursor, out: Cursor, molecular: Cursor, flow: Cursor, material: Material, dt: float
) -> None:
    slope = _rate(field, molecular, flow, material)
    out.store(physics.predict(field.stencil(3)(0, 0), slope, dt))


@over_row
def _correct_row(
    field: Cursor, out: Cursor, molecular: Cursor, flow: Cursor, material: Material, dt: float
) -> None:
    slope = _rate(field, molecular, flow, material)
    out.store(physics.correct(out.stencil(3)(0, 0), field.stencil(3)(0, 0), slope, dt))


@kernel(inlines=[physics, simd])
def _sweep(
    fields: np.ndarray,
    activity: np.ndarray,
    rings: Rings,
    nx: int,
    material: Material,
    dt: float,
    stage: int,
    band: int,
) -> None:
    """One band of one stage. Stage 0 predicts `fields[1]`; stage 1 corrects `fields[0]`."""
    field, out = fields[stage], fields[1 - stage]
    molecular, flow = rings.molecular[band], rings.flow[band]
    stress_x, stress_y = rings.stress_x[band], rings.stress_y[band]
    ny, bands = len(field), len(rings.flow)
    start, stop = band * ny // bands, (band + 1) * ny // bands
    for y in range(start - 4, stop):
        _stress_row(y + 2, nx, field, activity, molecular, stress_x, stress_y, material)
        if y >= start - 2:
            _flow_row(y + 1, nx, stress_x, stress_y, flow, material)
        if y >= start and stage == 0:
            _predict_row(y, nx, field, out, molecular, flow, material, dt)
        elif y >= start:
            _correct_row(y, nx, field, out, molecular, flow, material, dt)


@kernel(inlines=[physics, simd])
def _hold(
    fields: np.ndarray,
    activity: np.ndarray,
    rings: Rings,
    nx: int,
    material: Material,
    dt: float,
    substeps: int,
) -> None:
    """Advance `fields[0]` by `substeps` steps, without starting numba's thread pool."""
    for stage in range(2 * substeps):
        for band in range(len(rings.flow)):
            _sweep(fields, activity, rings, nx, material, dt, stage % 2, band)


@kernel(inlines=[physics, simd], parallel=True)
def _hold_in_bands(
    fields: np.ndarray,
    activity: np.ndarray,
    rings: Rings,
    nx: int,
    material: Material,
    dt: float,
    substeps: int,
) -> None:
    """`_hold` with a thread for each band."""
    for stage in range(2 * substeps):
        for band in prange(len(rings.flow)):
            _sweep(fields, activity, rings, nx, material, dt, stage % 2, np.intp(band))


def evolve(
    initial: Tensor, protocol: Tensor, material: Material, dt: float, substeps: int
) -> Tensor:
    """`(steps + 1, *batch, 3, ny, nx)` from `initial` `(*batch, 3, ny, nx)`."""
    steps, (ny, nx) = len(protocol), initial.shape[-2:]
    trajectory = initial.new_empty(steps + 1, *initial.shape)
    trajectory[0] = initial
    frames = trajectory.view(steps + 1, -1, 3, ny, nx)
    activities = protocol.reshape(steps, -1, 1, ny, nx).numpy(force=True)
    members, threads = frames.shape[1], torch.get_num_threads()
    bands = max(1, min(threads, ny * nx // CELLS_PER_THREAD, ny // RING))

    def run(member: int, bands: int = 1) -> None:
        _run(frames[:, member], activities[:, member], material, dt, substeps, bands)

    if min(members, threads) > 1 and members >= bands:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, range(members)))
    else:
        for member in range(members):
            run(member, min(bands, follow_torch_threads()) if bands > 1 else 1)
    return trajectory


def _run(
    frames: Tensor, protocol: np.ndarray, material: Material, dt: float, substeps: int, bands: int
) -> None:
    """Fill `frames[1:]` of one member. Python drives the rows, so Ctrl-C is heard."""
    ny, nx = frames.shape[-2:]

    def grids(count: int, rows: int, components: int) -> np.ndarray:
        stacked = simd.grid(count * rows, components, nx, frames.dtype)
        return stacked.reshape(count, rows, components, -1)

    fields, (activity,) = grids(2, ny, 3), grids(1, ny, 1)
    rings = Rings(*(grids(bands, RING, components) for components in (3, 2, 2, 2)))
    hold = _hold_in_bands if bands > 1 else _hold
    first, *later = frames.numpy()
    simd.fill(fields[0], first)
    for frame, row in zip(later, protocol, strict=True):
        simd.cells(activity, nx)[:] = row
        hold(fields, activity, rings, nx, material, dt, substeps)
        frame[:] = simd.cells(fields[0], nx)
