"""Half-integer defects: fields that hold them, and where they are in a field.

All of it works on the in-plane order ψ = (Qxx − Qyy)/2 + iQxy, whose phase is twice the
director's angle. A defect is a zero of ψ.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from systems import _checks
from systems.nematic import measured
from torchlocal.core import checks
from torchlocal.core.periodic import nearest_image

ORDERED = 0.25 + 0.75 * math.sqrt(1 - 8 / (3 * 3.5))  # q of the ordered state at U = 3.5


class Defects(NamedTuple):
    """The defects of one field.

    Attributes:
        position: `(n, 2)`, as `(x, y)` in cells.
        charge: `(n,)`, +0.5 or −0.5.
        orientation: `(n,)`, the angle of a ray along which the director points at the core:
            the tail of a +½ defect, or the leg of a −½ defect that is nearest to the x axis.
    """

    position: Tensor
    charge: Tensor
    orientation: Tensor


def director_field(angle: Any, *, order: float = ORDERED) -> Tensor:
    """The field Q = q(nn − I/3), `(..., 3, ny, nx)`, of a director at `angle` `(..., ny, nx)`.

    `angle` is in radians from the x axis towards the y axis, and `order` is q. NaN masks a
    cell: no defect is found there.

    Example:
        >>> director_field(torch.zeros(4, 4), order=0.6)[:, 0, 0]
        tensor([ 0.4000,  0.0000, -0.2000])
    """
    angle = _checks.tensor("angle", angle, floating(angle), gaps=True)
    if angle.ndim < 2:
        raise ValueError(f"angle has shape {tuple(angle.shape)}; give an image, (ny, nx).")
    measured.check_radians(angle)
    return _from_phase(2 * angle, 1.0, _checks.positive("order", order))


def defect_pair(
    shape: Sequence[int], plus: Any, minus: Any, angle: float = 0.0, *, order: float = ORDERED
) -> Tensor:
    """A periodic field `(3, ny, nx)` with a +½ defect at `plus` and a −½ defect at `minus`.

    Its director is the harmonic one on the torus, so it has no seam.

    Args:
        shape: `(ny, nx)`.
        plus, minus: `(x, y)`, in cells.
        angle: turns the director everywhere, in radians. At 0 it is diagonal between the two.
        order: q far from the cores.

    Example:
        >>> found = find_defects(defect_pair((32, 32), plus=(24.5, 16.5), minus=(8.5, 16.5)))
        >>> found.charge, found.position.round(decimals=1).tolist()
        (tensor([-0.5000,  0.5000]), [[8.5, 16.5], [24.5, 16.5]])
    """
    ny, nx = grid_shape(shape)
    ends = [_point("plus", plus, nx, ny), _point("minus", minus, nx, ny)]
    size = torch.tensor([nx, ny], dtype=torch.float64)
    if not size.is_meta and nearest_image(ends[0] - ends[1], size).norm() < 2:
        raise ValueError(f"plus is {plus} and minus is {minus}; put them at least 2 cells apart.")
    cells = cell_centres(ny, nx, size)
    phase = _vortex_phase(cells - ends[0], nx, ny) - _vortex_phase(cells - ends[1], nx, ny)
    # One period up, that phase has slipped by an amount that a uniform twist takes back.
    phase -= 2 * math.pi * (ends[0][0] - ends[1][0]) / nx * (cells[..., 1] - ends[1][1]) / ny
    cores = torch.stack([nearest_image(cells - end, size).norm(dim=-1) for end in ends])
    phase += 2 * _checks.tensor("angle", angle, size) - math.pi / 2
    field = _from_phase(phase, (cores / 1.5).tanh().prod(0), _checks.positive("order", order))
    return field.to(torch.get_default_dtype())


def find_defects(field: Any, *, smooth: float = 0.0, periodic: bool = True) -> Defects:
    """The defects of `field` `(3, ny, nx)`, −½ first.

    A defect is a winding of ψ around four neighbouring cells; it lies at the zero of the
    bilinear interpolation between them. For a measured director, pass `director_field(angle)`.

    Args:
        field: Qxx, Qxy and Qyy. NaN masks a cell.
        smooth: width in cells of a Gaussian that takes noise out of the field first.
        periodic: whether opposite edges meet.

    Example:
        >>> y, x = torch.meshgrid(torch.arange(9.0), torch.arange(9.0), indexing="ij")
        >>> comet = director_field(torch.atan2(y - 3.5, x - 4.5) / 2)
        >>> find_defects(comet, periodic=False).position
        tensor([[4.5000, 3.5000]])
    """
    field = _checks.tensor("field", field, floating(field), gaps=True)
    if field.ndim != 3 or len(field) != 3:
        raise ValueError(
            f"field has shape {tuple(field.shape)}; give one frame of Qxx, Qxy and Qyy, "
            "(3, ny, nx). director_field(angle) makes one from a director angle."
        )
    if not field.is_meta and field.isnan().all():
        raise ValueError("field is NaN everywhere; give a frame that is not blank or all masked.")
    if periodic:
        measured.check_periodic(field)
    found = defect_slots(field, smooth, periodic)
    order = found.charge.argsort(stable=True)
    order = order if order.is_meta else order[found.charge[order] != 0]
    return Defects(*(values[order] for values in found))


def defect_slots(fields: Tensor, smooth: float, periodic: bool) -> Defects:
    """The defects of all `fields` `(..., 3, ny, nx)` at once. Spare slots have charge 0."""
    xx, xy, yy = fields.unbind(-3)
    real, imaginary = (blur(part, smooth, periodic) for part in ((xx - yy) / 2, xy))
    winding = _winding(torch.atan2(imaginary, real), periodic).flatten(-2).nan_to_num_()
    occupied = winding.abs()
    slots = 2 if fields.is_meta else max(int(occupied.sum(-1).max()), 1)
    index = occupied.topk(slots).indices.sort().values
    ny, nx = real.shape[-2:]
    x, y, sign = index % nx, index // nx, winding.gather(-1, index)

    def corner(right: int, up: int) -> Tensor:
        at = (y + up) % ny * nx + (x + right) % nx
        return torch.complex(*(part.flatten(-2).gather(-1, at) for part in (real, imaginary)))

    inside, orientation = _core(corner(0, 0), corner(1, 0), corner(0, 1), corner(1, 1), sign)
    return Defects(torch.stack([x, y], -1) + inside, sign / 2, orientation)


def _winding(phase: Tensor, periodic: bool) -> Tensor:
    """Turns of `phase` around each square of cells, stored at its corner of least x and y."""
    # Only the jumps of 2π add up, and neighbours share them, so charge is conserved exactly.
    along_x, along_y = (((phase - phase.roll(-1, d)) / (2 * math.pi)).round() for d in (-1, -2))
    winding = along_x + along_y.roll(-1, -1) - along_x.roll(-1, -2) - along_y
    if not periodic:
        winding[..., -1, :] = winding[..., -1] = 0
    return winding


def _core(a: Tensor, right: Tensor, up: Tensor, far: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
    """Zero of ψ = a + bx + cy + dxy in the unit square, and the orientation of the defect there."""
    b, c, d = right - a, up - a, a - right - up + far
    # At the zero a + bx is parallel to c + dx: a quadratic, whose slope has the charge's sign.
    square, linear, constant = _cross(b, d), _cross(a, d) + _cross(b, c), _cross(a, c)
    slope = sign * (linear**2 - 4 * square * constant).clamp(min=0).sqrt()
    x = torch.where(
        linear * sign > 0, -2 * constant / (linear + slope), (slope - linear) / (2 * square)
    )
    x = x.nan_to_num(0.5).clamp(0, 1)
    y = (-(a + b * x) / (c + d * x)).real.nan_to_num(0.5).clamp(0, 1)
    # ψ ∝ exp(iφ)·z for a tail at φ, and exp(3iφ)·z̄ for a leg at φ.
    turn = (b + d * y - 1j * sign * (c + d * x)).angle()
    return torch.stack([x, y], -1), turn / (2 - sign)


def _cross(first: Tensor, second: Tensor) -> Tensor:
    return first.real * second.imag - first.imag * second.real


def blur(images: Tensor, width: float, periodic: bool) -> Tensor:
    """`images` under a Gaussian. Masked cells add nothing to the others, and stay NaN."""
    if _checks.positive("smooth", width, or_zero=True) == 0:
        return images

    def weights(cells: int) -> Tensor:
        index = torch.arange(cells, dtype=images.dtype, device=images.device)
        apart = index[:, None] - index
        apart = nearest_image(apart, cells) if periodic else apart
        return (-0.5 * (apart / width) ** 2).softmax(-1)

    blurred = weights(images.shape[-2]) @ images.nan_to_num() @ weights(images.shape[-1]).T
    return blurred.masked_fill(images.isnan(), math.nan)


def _vortex_phase(offset: Tensor, nx: int, ny: int) -> Tensor:
    """Phase of a lattice of unit vortices: that of Jacobi's ϑ₁(πz/nx), from its product form."""
    z = torch.view_as_complex(offset) * math.pi / nx
    phase = torch.atan2(z.real.cos() * z.imag.tanh(), z.real.sin())
    for image in range(1, 3 + 6 * nx // ny):
        for side in (2j, -2j):
            phase += (1 - (side * z - 2 * math.pi * image * ny / nx).exp()).angle()
    return phase


def _from_phase(phase: Tensor, amplitude: Tensor | float, order: float) -> Tensor:
    cos, sin = amplitude * phase.cos() / 2, amplitude * phase.sin() / 2
    return order * torch.stack([1 / 6 + cos, sin, 1 / 6 - cos], -3)


def _point(name: str, value: Any, nx: int, ny: int) -> Tensor:
    point = _checks.tensor(name, value, torch.empty(0, dtype=torch.float64))
    if point.shape != (2,) or not (
        point.is_meta or (-0.5 <= point[0] <= nx and -0.5 <= point[1] <= ny)
    ):
        raise ValueError(f"{name} is {value!r}; give (x, y) within the {nx} by {ny} cells.")
    return point


def grid_shape(shape: Any) -> tuple[int, int]:
    """`shape` as `(ny, nx)`."""
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise ValueError(f"shape is {shape!r}; give (ny, nx).")
    ny, nx = checks.count("ny", shape[0]), checks.count("nx", shape[1])
    _checks.fits_in_memory(f"A grid of {ny:,} by {nx:,}", 40 * ny * nx, "use a smaller grid")
    return ny, nx


def cell_centres(ny: int, nx: int, like: Tensor) -> Tensor:
    """`(x, y)` of each cell, `(ny, nx, 2)`."""
    axes = (torch.arange(cells, dtype=like.dtype, device=like.device) for cells in (nx, ny))
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)


def floating(values: Any) -> Tensor | None:
    """`values` if it is a tensor whose dtype and device a result should keep."""
    kept = isinstance(values, Tensor) and values.dtype in (torch.float32, torch.float64)
    return values if kept else None
