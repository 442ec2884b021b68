"""Turns one of the `stages` into a vectorised loop over one row of a periodic grid.

Each `Symbol` is a vector register of LLVM. So the loop always vectorises, its literals take the
precision of the arrays, and numba need not infer its types, which keeps the compile short.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from systems.nematic.stages import Grid, Symbol

MARGIN = 16  # values before a row's first cell: the widest vector, so that rows stay aligned
FLAGS = ("contract", "reassoc", "nsz")  # not "nnan" or "ninf": a blow-up must stay visible
INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}


def grid(shape: tuple[int, ...], nx: int, dtype: torch.dtype) -> np.ndarray:
    """Aligned zeros `(..., rows, components, padded nx)`, with a ghost cell at each end."""
    width = MARGIN * (2 + -(-nx // MARGIN))
    return torch.zeros(*shape, width, dtype=dtype, device="cpu").numpy()


def fill(padded: np.ndarray, values: np.ndarray) -> None:
    """Copy `values` `(components, ny, nx)` and their periodic images into a `grid`."""
    nx = values.shape[-1]
    cells(padded, nx)[:] = values
    padded[..., MARGIN - 1] = padded[..., MARGIN + nx - 1]
    padded[..., MARGIN + nx] = padded[..., MARGIN]


def cells(padded: np.ndarray, nx: int) -> np.ndarray:
    """A view `(components, ny, nx)` of a `grid`."""
    return padded[..., MARGIN : MARGIN + nx].swapaxes(0, 1)


@dataclass
class Cursor(Grid):
    """The loop's place in one `grid`. Rows wrap, so a grid of a few rows is a ring buffer."""

    builder: Any
    array: Any
    vector: Any
    y: Any
    x: Any
    stored: list[int] = field(default_factory=list, init=False)
    keeps_flow = True

    def load(self, component: int, dx: int, dy: int) -> Symbol:
        address = self._vector_address(component, dx, dy)
        return Symbol(self.builder.load(address, align=1, typ=self.vector), self._arithmetic)

    def store(self, component: int, value: Symbol) -> None:
        self.builder.store(value.code, self._vector_address(component, 0, 0), align=1)
        self.stored.append(component)

    def broadcast(self, scalar: Any) -> Symbol:
        """A float, in every lane."""
        builder, vector, index = self.builder, self.vector, ir.IntType(32)
        rounded = builder.fptrunc(scalar, vector.element)  # a no-op in float64
        first = builder.insert_element(vector(None), rounded, index(0))
        everywhere = ir.VectorType(index, vector.count)(None)
        return Symbol(builder.shuffle_vector(first, first, everywhere), self._arithmetic)

    def wrap(self, nx: Any) -> None:
        """Set the ghost cells of what was stored."""
        builder, zero = self.builder, nx.type(0)
        for index in self.stored:
            first, end = (self._address(index, x, 0, 0) for x in (zero, nx))
            before, last = (self._address(index, x, -1, 0) for x in (zero, nx))
            builder.store(builder.load(last), before)
            builder.store(builder.load(first), end)

    def _arithmetic(self, left: Any, sign: str, right: Any) -> Any:
        vector = self.vector
        sides = (vector([x] * vector.count) if isinstance(x, float) else x for x in (left, right))
        return getattr(self.builder, INSTRUCTIONS[sign])(*sides, flags=FLAGS)

    def _vector_address(self, component: int, dx: int, dy: int) -> Any:
        address = self._address(component, self.x, dx, dy)
        return self.builder.bitcast(address, self.vector.as_pointer())

    def _address(self, component: int, x: Any, dx: int, dy: int) -> Any:
        builder, integer = self.builder, x.type
        rows, components, width = cgutils.unpack_tuple(builder, self.array.shape)
        above_zero = builder.add(self.y, builder.mul(rows, integer(2)))
        row = builder.urem(builder.add(above_zero, integer(dy)), rows)
        line = builder.add(builder.mul(row, components), integer(component))
        start = builder.gep(self.array.data, [builder.mul(line, width)])
        return builder.gep(start, [builder.add(x, integer(MARGIN + dx))])


def over_row(pointwise: Callable[..., None]) -> Callable[..., None]:
    """`pointwise(*arguments)` as `loop(y, nx, *arguments)`, to be called from a numba kernel.

    The first argument is a `grid`. Grids reach `pointwise` as `Cursor`, floats as `Symbol`, and
    named tuples member by member. No row below `-2 * len(grid)` may be read.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (y, nx, packed), kinds = values, signature.args[2]
        vector = _vector_type(context, kinds[0].dtype)
        with cgutils.for_range_slice(builder, nx.type(0), nx, nx.type(vector.count)) as (x, _):
            arguments = _trace(context, Cursor(builder, None, vector, y, x), kinds, packed)
            pointwise(*arguments)
        for argument in arguments:
            if isinstance(argument, Cursor):
                argument.wrap(nx)

    def loop(_context: Any, y: Any, nx: Any, *arguments: Any) -> Any:
        packed = types.StarArgTuple.from_types(arguments)
        return types.void(types.intp, types.intp, packed), generate

    compiled: Callable[..., None] = intrinsic(loop)
    return compiled


def _trace(context: Any, place: Cursor, kind: Any, value: Any) -> Any:
    """What stands for a numba value inside the loop."""
    builder = place.builder
    if isinstance(kind, types.Array):
        return replace(place, array=context.make_array(kind)(context, builder, value))
    if isinstance(kind, types.Float):
        return place.broadcast(value)
    members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
    traced = [_trace(context, place, *member) for member in members]
    return kind.instance_class(*traced) if hasattr(kind, "instance_class") else traced


def _vector_type(context: Any, dtype: Any) -> Any:
    """The widest vector of `dtype`. LLVM splits it on a processor with narrower registers."""
    features = context.codegen().magic_tuple()[-1]
    bits = 512 if "+avx512f" in features else 256
    return ir.VectorType(context.get_value_type(dtype), bits // dtype.bitwidth)
