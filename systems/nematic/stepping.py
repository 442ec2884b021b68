"""The nematic in plain torch: on any device, and differentiable.

Fields here have their components first, `(3, ..., ny, nx)`, so that they unpack.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from systems.nematic import physics
from systems.nematic.physics import Material, Stencil

Step = Callable[[Tensor, Tensor, Material, float], Tensor]


def periodic(field: Tensor) -> Stencil:
    """The neighbours of every cell at once."""

    def at(dx: int, dy: int) -> Tensor:
        along_x = field.roll(-dx, -1) if dx else field
        return along_x.roll(-dy, -2) if dy else along_x

    return at


def elastic_energy(field: Tensor, material: Material) -> Tensor:
    """L|∇Q|²/2 from one-sided differences, whose variation is the five-point Laplacian."""

    def both_links(axis: int) -> Tensor:
        slope = field.roll(-1, axis) - field
        square: Tensor = physics.contract(slope, slope)
        return square + square.roll(1, axis)

    return material.elasticity / 4 * (both_links(-1) + both_links(-2))


def velocity(field: Tensor, activity: Tensor, material: Material) -> Tensor:
    """The flow `(2, ..., ny, nx)`."""
    return _flow(_local_terms(field, material), activity, material)


def rate(field: Tensor, activity: Tensor, material: Material) -> Tensor:
    """∂Q/∂t, shaped like `field`."""
    q, q_x, q_y, h = terms = _local_terms(field, material)
    flow = periodic(_flow(terms, activity, material))
    return torch.stack(physics.rate(q, q_x, q_y, h, flow, material))


def heun_step(field: Tensor, activity: Tensor, material: Material, dt: float) -> Tensor:
    """One step of second order in `dt`."""
    predicted = physics.predict(field, rate(field, activity, material), dt)
    corrected: Tensor = physics.correct(field, predicted, rate(predicted, activity, material), dt)
    return corrected


@functools.cache
def compiled_step() -> Step:
    """`heun_step` through `torch.compile`, which captures it as one graph."""
    return torch.compile(heun_step)


def evolve(
    initial: Tensor, protocol: Tensor, material: Material, dt: float, substeps: int, step: Step
) -> Tensor:
    """`(steps + 1, *batch, 3, ny, nx)` from `initial` `(*batch, 3, ny, nx)`."""
    field = initial.movedim(-3, 0).contiguous()
    frames = [initial]
    for activity in protocol:
        for _ in range(substeps):
            field = step(field, activity, material, dt)
        frames.append(field.movedim(0, -3))
    return torch.stack(frames)


def _local_terms(field: Tensor, material: Material) -> tuple[Any, Any, Any, Any]:
    """Q, ∂ₓQ, ∂ᵧQ and H."""
    at, q = periodic(field), field.unbind()
    h = physics.molecular_field(q, physics.laplacian(at), material)
    return q, physics.d_dx(at).unbind(), physics.d_dy(at).unbind(), h


def _flow(terms: tuple[Any, Any, Any, Any], activity: Tensor, material: Material) -> Tensor:
    stress_x, stress_y = physics.stress(*terms, activity, material)
    columns = periodic(torch.stack(stress_x)), periodic(torch.stack(stress_y))
    flow: Tensor = physics.velocity(*columns, material)
    return flow
