"""A density against py-pde, a bead against SciPy's filter, and sweeps against single runs."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from experiments.benchmarks.harness import Bench
from systems import Bead, FokkerPlanck, Harmonic

ROWS, DT, CELLS, HALF_WIDTH = 250, 0.02, 201, 10.0
EULER_STEP = DT / 5  # the largest that divides a row and is stable: h² / 2 is just below DT / 4
# Our choices of (cells, substeps), roughly from the cheapest to the dearest.
RESOLUTIONS = sorted(product((CELLS, 301, 401), range(1, 25)), key=lambda r: r[0] * (r[1] + 7))


def main(bench: Bench) -> None:
    bead_against_filter(bench)
    taus = torch.linspace(0.05, 1.25, 25)
    sweep(bench, "Bead", lambda tau: Bead(500, 0.01, tau), taus, goal="≥ 5")
    sweep(bench, "FokkerPlanck", lambda tau: density(mobility=1 / tau), taus)
    pde = None if bench.quick else bench.peer("pde", "py-pde")  # it compiles for half a minute
    if pde:
        density_against_py_pde(bench, pde)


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


def density(cells: int = CELLS, **settings: Any) -> FokkerPlanck:
    return FokkerPlanck(Harmonic(), (-HALF_WIDTH, HALF_WIDTH, cells), ROWS, DT, **settings)


def density_against_py_pde(bench: Bench, pde: Any) -> None:
    """Each way to run py-pde meets the cheapest resolution of ours that is as accurate."""
    protocol = 2 * torch.sin(DT * torch.arange(ROWS))
    means = Bead(ROWS, DT, tau=1.0).simulate(protocol)

    def exact(cells: int) -> Tensor:
        return (-0.5 * (density(cells).grid - means[:, None]) ** 2).softmax(-1)

    def error(rows: Any) -> float:
        return float((torch.as_tensor(rows) - exact(rows.shape[-1])).abs().sum(-1).max())

    systems = [density(cells, substeps=substeps) for cells, substeps in RESOLUTIONS]
    errors = {system: error(system.simulate(protocol)) for system in systems}
    for name, (peer, goal) in py_pde_trials(pde, exact(CELLS)[0].numpy()).items():
        theirs = error(peer())
        ours = next((system for system in systems if errors[system] <= theirs), systems[-1])
        times = bench.time({"ours": partial(ours.simulate, protocol), "peer": peer}, repeats=5)
        bench.ratio(f"py-pde, {name} / FokkerPlanck", times["peer"], times["ours"], goal)
        bench.note(
            f"Largest L1 error: py-pde {theirs:.1e} with {CELLS} cells, ours {errors[ours]:.1e} "
            f"with {len(ours.grid)} cells and {ours.substeps} substeps."
        )


def py_pde_trials(pde: Any, initial: np.ndarray) -> dict[str, tuple[Callable[[], Any], str]]:
    """Three ways to get the same rows from py-pde, each with its goal."""
    edge = HALF_WIDTH * CELLS / (CELLS - 1)
    field = pde.ScalarField(pde.CartesianGrid([[-edge, edge]], CELLS), initial)
    trap = f"2 * sin({DT} * floor(t / {DT} + 1e-9))"
    equation = pde.PDE({"p": f"d_dx((x - {trap}) * p) + laplace(p)"}, bc={"value": 0})
    stepper = pde.solvers.EulerSolver(equation, adaptive=False).make_stepper(field, EULER_STEP)

    def solve(**options: Any) -> np.ndarray:
        storage = pde.MemoryStorage()
        equation.solve(field, ROWS * DT, tracker=storage.tracker(DT), **options)
        return np.array(storage.data)

    def step_by_hand() -> np.ndarray:
        state, rows = field.copy(), [initial]
        for row in range(ROWS):
            stepper(state, row * DT, (row + 1) * DT)
            rows.append(state.data.copy())
        return np.array(rows)

    # `solve` keeps the compiled equation but compiles its loop of Euler steps on every call.
    return {
        "solve with Euler steps": (partial(solve, dt=EULER_STEP, adaptive=False), "≥ 200"),
        "solve with SciPy": (partial(solve, solver="scipy"), ""),
        "a stepper compiled for this one protocol": (step_by_hand, ""),
    }
