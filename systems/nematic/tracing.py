"""Turns pointwise Python arithmetic into the source of a Triton kernel on a periodic grid.

The function runs once, on `Symbol`s whose operators write a line each. It is to a GPU what `simd`
is to a CPU.
"""

import linecache
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from systems.nematic.physics import Stencil

BLOCK = 128  # cells in a program: one for each thread of four warps

# Lanes beyond a member's last cell read that cell again, and store nothing.
PREAMBLE = f"""\
    blocks = (nx * ny + {BLOCK - 1}) // {BLOCK}
    member = (tl.program_id(0) // blocks).to(tl.int64)
    cells = (nx * ny).to(tl.int64)
    lane = tl.program_id(0) % blocks * {BLOCK} + tl.arange(0, {BLOCK})
    x = tl.minimum(lane, nx * ny - 1) % nx
    y = tl.minimum(lane, nx * ny - 1) // nx
"""


@dataclass
class Program:
    """The lines of a kernel. An expression that recurs is computed once."""

    lines: list[str] = field(default_factory=list)
    known: dict[str, "Symbol"] = field(default_factory=dict)

    def let(self, expression: str) -> "Symbol":
        if expression not in self.known:
            self.known[expression] = symbol = Symbol(self, f"v{len(self.known)}")
            self.lines.append(f"{symbol} = {expression}")
        return self.known[expression]


def _operator(template: str) -> Callable[["Symbol", Any], "Symbol"]:
    def write(self: "Symbol", other: Any) -> Any:
        if isinstance(other, np.ndarray):  # of components: NumPy applies the operator to each
            return NotImplemented
        operand = other if isinstance(other, Symbol) else float(other)
        return self.program.let(template.format(self, operand))

    return write


@dataclass(repr=False)
class Symbol:
    """One quantity in each cell of a block."""

    program: Program
    name: str

    __add__ = __radd__ = _operator("{0} + {1}")
    __mul__ = __rmul__ = _operator("{0} * {1}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{1} - {0}")
    __truediv__, __rtruediv__ = _operator("{0} / {1}"), _operator("{1} / {0}")

    def __neg__(self) -> "Symbol":
        return self.program.let(f"-{self}")

    def __repr__(self) -> str:
        return self.name


@dataclass
class Grid:
    """A contiguous argument `(members, depth, ny, nx)` of the kernel."""

    program: Program
    name: str
    depth: int

    def stencil(self, components: range, x: int = 0, y: int = 0) -> Stencil:
        """Reads these components at an offset from `(x, y)`, as an array of `Symbol`s."""
        return lambda dx, dy: np.array(
            [self.program.let(f"tl.load({self._address(i, x + dx, y + dy)})") for i in components]
        )

    def __getitem__(self, components: range) -> Any:
        return self.stencil(components)(0, 0)

    def __setitem__(self, components: range, values: Iterable[Symbol]) -> None:
        for index, value in zip(components, values, strict=True):
            address = self._address(index, 0, 0)
            self.program.lines.append(f"tl.store({address}, {value}, mask=lane < nx * ny)")

    def _address(self, component: int, dx: int, dy: int) -> str:
        let = self.program.let
        column = let(f"(x + nx + {dx}) % nx") if dx else "x"
        row = let(f"(y + ny + {dy}) % ny") if dy else "y"
        plane = let(f"{self.name} + (member * {self.depth} + {component}) * cells")
        return f"{plane} + {let(f'{row} * nx + {column}')}"


def trace(pointwise: Callable[..., None], constants: int, **depths: int) -> Any:
    """`pointwise(*grids, *numbers)` as a Triton kernel of `(*grids, constants, nx, ny)`.

    `depths` names the grids and counts their components. The numbers come in the tensor
    `constants`, so they have the precision of the fields, and new values need no new kernel.
    """
    import triton
    import triton.language as tl

    program, name = Program(), pointwise.__name__
    numbers = [program.let(f"tl.load(constants + {index})") for index in range(constants)]
    pointwise(*(Grid(program, *grid) for grid in depths.items()), *numbers)
    arguments = [*depths, "constants", "nx", "ny"]
    body = "".join(f"    {line}\n" for line in program.lines)
    source = f"def {name}({', '.join(arguments)}):\n{PREAMBLE}{body}"
    # Triton reads a kernel's source through `inspect`, which looks here before it looks for a file.
    path = f"<{__name__}.{name}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    namespace = {"__name__": __name__, "tl": tl}
    exec(compile(source, path, "exec"), namespace)
    # One binary for every size and alignment, so that the one that was checked is what runs.
    return triton.jit(namespace[name], do_not_specialize=arguments)
