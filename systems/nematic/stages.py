"""What a compiled kernel does at one cell, written once for the CPU and the GPU.

Each stage runs once, at compile time, on `Symbol`s: their operators compute nothing, but write an
instruction. `simd` writes those for LLVM, and `tracing` for Triton.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from systems.nematic import physics
from systems.nematic.physics import Material, Stencil

Q, ALPHA = range(3), range(1)  # the components of a field, and of the activity
H, STRESS_X, STRESS_Y, FLOW = range(3), range(3, 5), range(5, 7), range(7, 9)  # of a stage


def _operator(sign: str, *, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def apply(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):  # of components: NumPy applies the operator to each
            return NotImplemented
        theirs = other.code if isinstance(other, Symbol) else float(other)
        left, right = (theirs, self.code) if reflected else (self.code, theirs)
        return Symbol(self.write(left, sign, right), self.write)

    return apply


@dataclass
class Symbol:
    """One quantity in several cells at once. `write(left, sign, right)` gives a result's `code`."""

    code: Any
    write: Callable[[Any, str, Any], Any]

    __add__ = __radd__ = _operator("+")
    __mul__ = __rmul__ = _operator("*")
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)

    def __neg__(self) -> Any:
        return self * -1


class Grid(ABC):
    """An array of the kernel, seen from the cell that is being computed."""

    keeps_flow: bool  # as a stage; if not, a cell computes its own and its four neighbours' flow

    @abstractmethod
    def load(self, component: int, dx: int, dy: int) -> Symbol: ...

    @abstractmethod
    def store(self, component: int, value: Symbol) -> None: ...

    def stencil(self, components: range, x: int = 0, y: int = 0) -> Stencil:
        """Reads these components at an offset from `(x, y)`, as an array of `Symbol`s."""
        return lambda dx, dy: np.array([self.load(index, x + dx, y + dy) for index in components])

    def __getitem__(self, components: range) -> Any:
        return self.stencil(components)(0, 0)

    def __setitem__(self, components: range, values: Iterable[Symbol]) -> None:
        for index, value in zip(components, values, strict=True):
            self.store(index, value)


def stress(field: Grid, activity: Grid, stage: Grid, material: Material, _dt: Any = None) -> None:
    at, (alpha,) = field.stencil(Q), activity[ALPHA]
    q, q_x, q_y = field[Q], physics.d_dx(at), physics.d_dy(at)
    stage[H] = h = physics.molecular_field(q, physics.laplacian(at), material)
    stage[STRESS_X], stage[STRESS_Y] = physics.stress(q, q_x, q_y, h, alpha, material)


def flow(stage: Grid, material: Material) -> None:
    stage[FLOW] = _flow_at(stage, material, 0, 0)


def predict(field: Grid, stage: Grid, out: Grid, material: Material, dt: Any) -> None:
    out[Q] = physics.predict(field[Q], _rate(field, stage, material), dt)


def correct(field: Grid, guess: Grid, stage: Grid, out: Grid, material: Material, dt: Any) -> None:
    out[Q] = physics.correct(field[Q], guess[Q], _rate(guess, stage, material), dt)


def _flow_at(stage: Grid, material: Material, x: int, y: int) -> Any:
    return physics.velocity(stage.stencil(STRESS_X, x, y), stage.stencil(STRESS_Y, x, y), material)


def _rate(field: Grid, stage: Grid, material: Material) -> Any:
    at = field.stencil(Q)
    q_x, q_y = physics.d_dx(at), physics.d_dy(at)
    velocity = stage.stencil(FLOW) if stage.keeps_flow else partial(_flow_at, stage, material)
    return np.array(physics.rate(field[Q], q_x, q_y, stage[H], velocity, material))
