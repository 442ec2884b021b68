"""The nematic on the CPU: `physics` compiled to vector loops, and threaded.

A whole Heun step is one sweep down the rows. Each quantity is computed one row ahead of the one
that needs its neighbours and lives in a ring buffer, so only Q and the activity travel through
memory. A thread sweeps its own band and recomputes the few rows beside it, so the result does not
depend on the number of threads.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from systems._jit import kernel, thread_pool
from systems.nematic import physics, simd, stages
from systems.nematic.physics import Material
from systems.nematic.stages import ALPHA, FLOW, Q

# With a smaller band, waking its thread and recomputing its borders cost more than they save.
BAND_CELLS, BAND_ROWS = 8192, 12


class Work(NamedTuple):
    """What a step needs beside the field. The arrays are `simd.grid`s."""

    activity: np.ndarray
    rings: np.ndarray  # two for each band: one for each stage of Heun's method
    predicted: np.ndarray  # one ring for each band
    nx: int
    dt: float


_stress_row, _flow_row = simd.over_row(stages.stress), simd.over_row(stages.flow)
_predict_row, _correct_row = simd.over_row(stages.predict), simd.over_row(stages.correct)


@kernel(inlines=[physics, simd, stages])
def _sweep(
    field: np.ndarray, out: np.ndarray, work: Work, material: Material, band: np.intp
) -> None:
    """One band of one step, from `field` into `out`."""
    activity, rings, predictions, nx, dt = work
    first, second, predicted = rings[band, 0], rings[band, 1], predictions[band]
    start, stop = band * len(field) // len(rings), (band + 1) * len(field) // len(rings)
    for y in range(start - 10, stop):
        _stress_row(y + 5, nx, field, activity, first, material)
        if y >= start - 8:
            _flow_row(y + 4, nx, first, material)
        if y >= start - 6:
            _predict_row(y + 3, nx, field, first, predicted, material, dt)
        if y >= start - 4:
            _stress_row(y + 2, nx, predicted, activity, second, material)
        if y >= start - 2:
            _flow_row(y + 1, nx, second, material)
        if y >= start:
            _correct_row(y, nx, field, predicted, second, out, material, dt)


@kernel(inlines=[physics, simd, stages])
def _hold(fields: np.ndarray, work: Work, material: Material, start: int, stop: int) -> None:
    """Steps `start` to `stop`, without numba's thread pool. Time n is in `fields[n % 2]`."""
    for step in range(start, stop):
        _sweep(fields[step % 2], fields[1 - step % 2], work, material, np.intp(0))


@kernel(inlines=[physics, simd, stages], parallel=True)
def _hold_in_bands(
    fields: np.ndarray, work: Work, material: Material, start: int, stop: int
) -> None:
    """`_hold` with a thread for each band."""
    for step in range(start, stop):
        for band in prange(len(work.rings)):
            _sweep(fields[step % 2], fields[1 - step % 2], work, material, np.intp(band))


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
    bands = max(1, min(threads, ny * nx // BAND_CELLS, ny // BAND_ROWS))

    def run(member: int, bands: int = 1) -> None:
        _run(frames[:, member], activities[:, member], material, dt, substeps, bands)

    if min(members, threads) >= max(bands, 2):  # whole members never wait for each other
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, range(members)))
    else:
        with thread_pool(bands) as bands:
            for member in range(members):
                run(member, bands)
    return trajectory


def _run(
    frames: Tensor, protocol: np.ndarray, material: Material, dt: float, substeps: int, bands: int
) -> None:
    """Fill `frames[1:]` of one member. Python drives the rows, so that Ctrl-C is heard."""
    ny, nx = frames.shape[-2:]

    def grid(*shape: int) -> np.ndarray:
        return simd.grid(shape, nx, frames.dtype)

    fields, activity = grid(2, ny, len(Q)), grid(ny, len(ALPHA))
    # A stage's ring spans the three rows from the update to the stress; `predicted` spans five.
    work = Work(activity, grid(bands, 2, 3, FLOW.stop), grid(bands, 5, len(Q)), nx, dt)
    hold = _hold_in_bands if bands > 1 else _hold
    stored = frames.numpy()
    simd.fill(fields[0], stored[0])
    for row, held in enumerate(protocol):
        start, stop = row * substeps, (row + 1) * substeps
        simd.cells(activity, nx)[:] = held
        hold(fields, work, material, start, stop)
        stored[row + 1] = simd.cells(fields[stop % 2], nx)
