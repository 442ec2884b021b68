"""A density against py-pde, a bead against SciPy's filter, and sweeps against single runs."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numba
import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from experiments.benchmarks.harness import Bench
from systems import Bead, FokkerPlanck, Harmonic

ROWS, DT, HALF_WIDTH = 250, 0.02, 10.0
ERROR = 1e-3  # the largest L1 distance of a row from the exact density
PROTOCOL = 2 * torch.sin(DT * torch.arange(ROWS))
# The choices of (cells, substeps), from the least work to the most.
RESOLUTIONS = sorted(product(range(101, 502, 10), range(1, 33)), key=math.prod)
Solver = Callable[[int, int], Callable[[], Any]]  # a resolution -> what computes the rows


def main(bench: Bench) -> None:
    bead_against_filter(bench)
    taus = torch.linspace(0.05, 1.25, 25)
    sweep(bench, "Bead", lambda tau: Bead(500, 0.01, tau), taus, goal="≥ 5")
    sweep(bench, "FokkerPlanck", lambda tau: density(mobility=1 / tau), taus)
    density_against_peers(bench)


def bead_against_filter(bench: Bench) -> None:
    rows = 10_000 if bench.quick else 1_000_000
    bead, decay = Bead(rows, dt=0.01, tau=0.2), math.exp(-0.01 / 0.2)
    protocol = bead.protocol.detach().normal_().numpy()
    peer = partial(lfilter, *np.array([[1 - decay, 0], [1, -decay]], np.float32), protocol)
    times = bench.time({"ours": bead, "peer": peer}, repeats=15)
    bench.ratio(f"Bead of {rows:,} rows / lfilter", times["ours"], times["peer"], goal="≤ 3")
    bench.note(f"They differ by at most {np.abs(bead()[1:].numpy() - peer()).max():.1e}.")


def sweep(
    bench: Bench, name: str, make: Callable[[Any], Any], taus: Tensor, goal: str = ""
) -> None:
    singles = [make(tau) for tau in taus]
    times = bench.time({"batch": make(taus), "each": lambda: [one() for one in singles]}, 15)
    label = f"{name}, {len(taus)} relaxation times, one after another / as a batch"
    bench.ratio(label, times["each"], times["batch"], goal)


def density(cells: int = 201, **settings: Any) -> FokkerPlanck:
    return FokkerPlanck(Harmonic(), (-HALF_WIDTH, HALF_WIDTH, cells), ROWS, DT, **settings)


def density_against_peers(bench: Bench) -> None:
    """Each solver runs at the cheapest resolution at which it is accurate enough."""
    goal = 10 * ERROR if bench.quick else ERROR
    ours, explicit = cheapest(our_steps, goal), cheapest(bare_steps, goal)
    runs = {"FokkerPlanck": (our_steps, ours), "A bare explicit kernel": (bare_steps, explicit)}
    if pde := None if bench.quick else bench.peer("pde", "py-pde"):  # it is slow to compile
        runs["py-pde's stepper"] = partial(py_pde_steps, pde), explicit  # the same scheme
    contenders = {name: solver(*resolution) for name, (solver, resolution) in runs.items()}
    times = bench.time(contenders, repeats=101)
    for name, (_, (cells, substeps)) in runs.items():
        achieved = error(contenders[name]())
        bench.note(f"{name}: L1 error {achieved:.2e} with {cells} cells and {substeps} substeps.")
    for name in list(runs)[1:]:
        wanted = "≥ 2" if "py-pde" in name else ""
        bench.ratio(f"{name} / FokkerPlanck", times[name], times["FokkerPlanck"], wanted)


def cheapest(solver: Solver, goal: float) -> tuple[int, int]:
    return next(choice for choice in RESOLUTIONS if error(solver(*choice)()) <= goal)


@cache
def exact(cells: int) -> Tensor:
    means = Bead(ROWS, DT, tau=1.0).simulate(PROTOCOL)
    return (-0.5 * (density(cells).grid - means[:, None]) ** 2).softmax(-1)


def error(rows: Any) -> float:
    return float((torch.as_tensor(rows) - exact(rows.shape[-1])).abs().sum(-1).max())


def our_steps(cells: int, substeps: int) -> Callable[[], Any]:
    return partial(density(cells, substeps=substeps).simulate, PROTOCOL)


def bare_steps(cells: int, substeps: int) -> Callable[[], Any]:
    grid = np.linspace(-HALF_WIDTH, HALF_WIDTH, cells)
    return partial(_euler, exact(cells)[0].numpy(), grid, PROTOCOL.numpy(), substeps)


@numba.njit(fastmath={"contract", "reassoc"})
def _euler(initial: np.ndarray, grid: np.ndarray, traps: np.ndarray, substeps: int) -> np.ndarray:
    """Central differences and Euler steps, for this potential alone and with no checks."""
    spacing, step = grid[1] - grid[0], DT / substeps
    drift, diffusion = step / (2 * spacing), step / spacing**2
    rows, old, new = np.empty((ROWS + 1, len(grid))), np.zeros(len(grid)), np.zeros(len(grid))
    rows[0] = old[:] = initial
    for row, trap in enumerate(traps):
        for _ in range(substeps):
            for i in range(len(grid) - 2):
                pull = (grid[i + 2] - trap) * old[i + 2] - (grid[i] - trap) * old[i]
                spread = old[i] - 2 * old[i + 1] + old[i + 2]
                new[i + 1] = old[i + 1] + drift * pull + diffusion * spread
            old, new = new, old
        rows[row + 1] = old
    return rows


def py_pde_steps(pde: Any, cells: int, substeps: int) -> Callable[[], Any]:
    """py-pde at its fastest: a stepper compiled beforehand, with the protocol built in."""
    edge = HALF_WIDTH * cells / (cells - 1)
    field = pde.ScalarField(pde.CartesianGrid([[-edge, edge]], cells), exact(cells)[0].numpy())
    trap = f"2 * sin({DT} * floor(t / {DT} + 1e-9))"
    equation = pde.PDE({"p": f"d_dx((x - {trap}) * p) + laplace(p)"}, bc={"value": 0})
    stepper = pde.solvers.EulerSolver(equation, adaptive=False).make_stepper(field, DT / substeps)

    def run() -> np.ndarray:
        state, rows = field.copy(), [field.data]
        for row in range(ROWS):
            stepper(state, row * DT, (row + 1) * DT)
            rows.append(state.data.copy())
        return np.array(rows)

    return run
