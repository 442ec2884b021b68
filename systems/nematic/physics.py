"""The equations of the active nematic at one point, as plain arithmetic.

A `Value` is a torch tensor in `stepping`, a vector register in `kernel` and a line of Triton in
`gpu`, so all three run this code.
A symmetric tensor is the triple (xx, xy, yy). Q and H are traceless, 3×3, and have xz = yz = 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

Value: TypeAlias = Any
Triple: TypeAlias = Any  # three values
Stencil: TypeAlias = Callable[[int, int], Any]  # (dx, dy) -> a field's components at that offset


class Material(NamedTuple):
    """The physical constants, in lattice units."""

    flow_alignment: float  # ξ
    energy_scale: float  # A₀
    ordering: float  # U
    elasticity: float  # L
    mobility: float  # Γ
    friction: float  # γ


def d_dx(at: Stencil) -> Any:
    return 0.5 * (at(1, 0) - at(-1, 0))


def d_dy(at: Stencil) -> Any:
    return 0.5 * (at(0, 1) - at(0, -1))


def laplacian(at: Stencil) -> Any:
    return (at(1, 0) + at(-1, 0)) + (at(0, 1) + at(0, -1)) - 4 * at(0, 0)


def contract(a: Triple, b: Triple) -> Value:
    """tr(AB) of two traceless tensors, whose zz is −xx − yy."""
    (axx, axy, ayy), (bxx, bxy, byy) = a, b
    return axx * bxx + ayy * byy + (axx + ayy) * (bxx + byy) + 2 * axy * bxy


def bulk_energy(q: Triple, material: Material) -> Value:
    """A₀ [(1 − U/3) tr Q²/2 − U tr Q³/3 + U (tr Q²)²/4]."""
    xx, xy, yy = q
    linear, nonlinear = _landau_coefficients(material)
    square = contract(q, q)
    determinant = (xx + yy) * (xy * xy - xx * yy)  # tr Q³/3
    return square * (linear / 2 + nonlinear / 4 * square) - nonlinear * determinant


def molecular_field(q: Triple, laplacian_q: Triple, material: Material) -> Triple:
    """H = −A₀(1 − U/3)Q + A₀U(Q² − I tr Q²/3) − A₀U Q tr Q² + L∇²Q."""
    xx, xy, yy = q
    linear, nonlinear = _landau_coefficients(material)
    square = contract(q, q)
    restoring = linear + nonlinear * square
    diagonal = xy * xy - square * (1 / 3)
    q_squared = xx * xx + diagonal, xy * (xx + yy), yy * yy + diagonal
    return tuple(
        nonlinear * squared - restoring * value + material.elasticity * curvature
        for value, squared, curvature in zip(q, q_squared, laplacian_q, strict=True)
    )


def stress(
    q: Triple, q_x: Triple, q_y: Triple, h: Triple, activity: Value, material: Material
) -> tuple[tuple[Value, Value], tuple[Value, Value]]:
    """The columns (σxx, σyx) and (σxy, σyy) of the stress, with Q⁺ = Q + I/3.

    σ = fI − ξ(HQ⁺ + Q⁺H) + 2ξQ⁺ tr(QH) − L ∂ᵢQ:∂ⱼQ + QH − HQ − αQ
    """
    (xx, xy, yy), (hxx, hxy, hyy) = q, h
    axx, axy, ayy = _alignment(q, h, contract(q, h))
    xi, elasticity = material.flow_alignment, material.elasticity
    bulk = bulk_energy(q, material)
    # The elastic part of f cancels the trace of L ∂ᵢQ:∂ⱼQ and leaves this.
    distortion = elasticity / 2 * (contract(q_y, q_y) - contract(q_x, q_x))
    shear = xi * axy + elasticity * contract(q_x, q_y) + activity * xy
    torque = (xx - yy) * hxy - (hxx - hyy) * xy
    return (
        (bulk + distortion - xi * axx - activity * xx, -torque - shear),
        (torque - shear, bulk - distortion - xi * ayy - activity * yy),
    )


def velocity(stress_x: Stencil, stress_y: Stencil, material: Material) -> Any:
    """vᵢ = ∂ₖσᵢₖ/γ, from the two columns of the stress."""
    return (d_dx(stress_x) + d_dy(stress_y)) * (1 / material.friction)


def rate(q: Triple, q_x: Triple, q_y: Triple, h: Triple, flow: Stencil, material: Material) -> Any:
    """∂Q/∂t = −v·∇Q + S + ΓH."""
    vx, vy = flow(0, 0)
    coupling = _flow_coupling(q, d_dx(flow), d_dy(flow), material.flow_alignment)
    return tuple(
        s + material.mobility * relaxation - vx * slope_x - vy * slope_y
        for s, relaxation, slope_x, slope_y in zip(coupling, h, q_x, q_y, strict=True)
    )


def predict(start: Any, slope: Any, dt: float) -> Any:
    """The first stage of Heun's method: an Euler step."""
    return start + dt * slope


def correct(start: Any, predicted: Any, slope: Any, dt: float) -> Any:
    """The second stage of Heun's method, from the slope at `predicted`."""
    return 0.5 * (start + predict(predicted, slope, dt))


def ordered_state(material: Material) -> tuple[float, float, float]:
    """Q = q(nn − I/3) of least bulk energy, with n along x. Below U = 2.7 it is isotropic."""
    ordering = material.ordering
    order = 0.25 + 0.75 * math.sqrt(1 - 8 / (3 * ordering)) if ordering >= 2.7 else 0.0
    return 2 * order / 3, 0.0, -order / 3


def stable_dt(material: Material) -> float:
    """The time step above which a checkerboard on the ordered state grows. It drives no flow."""
    linear, nonlinear = _landau_coefficients(material)
    xx, _, yy = ordered_state(material)
    stiffest = 8 * material.elasticity + (nonlinear * (xx - yy) or linear)
    return 2 / (material.mobility * stiffest)


def _landau_coefficients(material: Material) -> tuple[float, float]:
    scale, ordering = material.energy_scale, material.ordering
    return scale * (1 - ordering / 3), scale * ordering


def _alignment(q: Triple, a: Triple, overlap: Value) -> Triple:
    """AQ⁺ + Q⁺A − 2Q⁺ tr(QA) in the plane, where `overlap` is tr(QA)."""
    (xx, xy, yy), (axx, axy, ayy) = q, a
    plus_xx, plus_yy = xx + 1 / 3, yy + 1 / 3
    excess_xx, excess_yy, cross = axx - overlap, ayy - overlap, axy * xy
    return (
        2 * (excess_xx * plus_xx + cross),
        axy * (plus_xx + plus_yy) + xy * (excess_xx + excess_yy),
        2 * (excess_yy * plus_yy + cross),
    )


def _flow_coupling(q: Triple, v_x: Any, v_y: Any, xi: float) -> Triple:
    """S = (ξΨ + Ω)Q⁺ + Q⁺(ξΨ − Ω) − 2ξQ⁺ tr(QW), less a third of its trace. Wᵢⱼ = ∂ⱼvᵢ."""
    xx, xy, yy = q
    (wxx, wyx), (wxy, wyy) = v_x, v_y
    shear, curl = wxy + wyx, wxy - wyx
    axx, axy, ayy = _alignment(q, (wxx, 0.5 * shear, wyy), xx * wxx + xy * shear + yy * wyy)
    dilation = 2 / 9 * (wxx + wyy)  # the 3×3 trace of S is 2ξ ∇·v/3
    turning = curl * xy
    return (
        xi * (axx - dilation) + turning,
        xi * axy + 0.5 * curl * (yy - xx),
        xi * (ayy - dilation) - turning,
    )
