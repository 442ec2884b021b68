"""Turns one of the `stages` into the source of a Triton kernel on a periodic grid."""

import linecache
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from systems.nematic.physics import Material
from systems.nematic.stages import Grid, Symbol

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
    known: dict[str, str] = field(default_factory=dict)

    def let(self, expression: str) -> str:
        """The name of a variable that holds `expression`."""
        if expression not in self.known:
            self.known[expression] = name = f"v{len(self.known)}"
            self.lines.append(f"{name} = {expression}")
        return self.known[expression]

    def load(self, address: str) -> Symbol:
        return Symbol(self.let(f"tl.load({address})"), self._arithmetic)

    def _arithmetic(self, left: str | float, sign: str, right: str | float) -> str:
        return self.let(f"{left} {sign} {right}")


@dataclass
class Argument(Grid):
    """A contiguous argument `(members, depth, ny, nx)` of the kernel."""

    program: Program
    name: str
    depth: int
    keeps_flow = False

    def load(self, component: int, dx: int, dy: int) -> Symbol:
        return self.program.load(self._address(component, dx, dy))

    def store(self, component: int, value: Symbol) -> None:
        address = self._address(component, 0, 0)
        self.program.lines.append(f"tl.store({address}, {value.code}, mask=lane < nx * ny)")

    def _address(self, component: int, dx: int, dy: int) -> str:
        let = self.program.let
        column = let(f"(x + nx + {dx}) % nx") if dx else "x"
        row = let(f"(y + ny + {dy}) % ny") if dy else "y"
        plane = let(f"{self.name} + (member * {self.depth} + {component}) * cells")
        return f"{plane} + {let(f'{row} * nx + {column}')}"


def trace(pointwise: Callable[..., None], **depths: int) -> Any:
    """`pointwise(*grids, material, dt)` as a Triton kernel of `(*grids, constants, nx, ny)`.

    `depths` names the grids and counts their components. The numbers come in the tensor
    `constants`, so they have the precision of the fields, and new values need no new kernel.
    """
    import triton
    import triton.language as tl

    program, name = Program(), pointwise.__name__
    *material, dt = (program.load(f"constants + {i}") for i in range(len(Material._fields) + 1))
    pointwise(*(Argument(program, *grid) for grid in depths.items()), Material._make(material), dt)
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
