"""The active nematic as a system."""

import math
import numbers
import warnings
from types import ModuleType
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from systems import _checks
from systems.base import System
from systems.nematic import physics, stepping
from systems.nematic.defects import Defects, find_defects
from systems.nematic.tracking import Tracks, track_defects
from torchlocal.core import checks

Backend = Literal["auto", "torch", "compile"]
RUNAWAY = 10.0  # no entry of a physical Q exceeds 2/3
SAVED_FIELDS = 120  # arrays of the grid's size that autograd keeps for each step, rounded down


class ActiveNematic(System):
    """An active nematic on a substrate, on a periodic grid of spacing 1, driven by its activity α.

        ∂Q/∂t = −v·∇Q + S(∇v, Q) + ΓH,    γv = ∇·(σ_Ericksen − αQ),    H = −δF/δQ

    Central differences, the five-point Laplacian and Heun's method: second order in space and time.
    A protocol row is the activity `(ny, nx)`. A trajectory row is `(3, ny, nx)`: Qxx, Qxy and Qyy
    of a traceless 3×3 tensor.

    Args:
        initial: Q at time 0, `(3, ny, nx)`, or `(members, 3, ny, nx)` for a batch.
        steps: number of protocol rows.
        substeps: time steps for which a row is held. Only the last is stored.
        dt: the time step.
        flow_alignment: ξ, how strongly shear aligns the director.
        energy_scale: A₀, the scale of the Landau-de Gennes energy.
        ordering: U. The nematic phase is the stable one above 2.7.
        elasticity: L, the cost of gradients of Q.
        mobility: Γ, the rate at which Q follows the molecular field H.
        friction: γ, the drag of the substrate.
        backend: "auto" runs a compiled kernel on the CPU and on CUDA when no gradient is wanted,
            and torch otherwise. "torch" always runs torch, and "compile" `torch.compile`.

    Example:
        >>> aligned = torch.tensor([0.4, 0.0, -0.2]).view(3, 1, 1).expand(3, 8, 16)
        >>> nematic = ActiveNematic(aligned, steps=2, substeps=5, backend="torch")
        >>> nematic().shape
        torch.Size([3, 3, 8, 16])
    """

    initial: Tensor
    remedy = "use a smaller dt with more substeps, or a weaker or smoother activity"

    def __init__(
        self,
        initial: Any,
        steps: int,
        substeps: int = 25,
        dt: float = 1.0,
        *,
        flow_alignment: float = 0.7,
        energy_scale: float = 0.1,
        ordering: float = 3.5,
        elasticity: float = 0.1,
        mobility: float = 1.5,
        friction: float = 10.0,
        backend: Backend = "auto",
    ) -> None:
        field = _initial_field(initial)
        *batch, _, ny, nx = field.shape
        super().__init__(steps, dt, (ny, nx), (3, ny, nx), tuple(batch))
        self.substeps = checks.count("substeps", substeps)
        self.material = physics.Material(
            _finite("flow_alignment", flow_alignment),
            _checks.positive("energy_scale", energy_scale),
            _checks.positive("ordering", ordering),
            _checks.positive("elasticity", elasticity, or_zero=True),
            _checks.positive("mobility", mobility),
            _checks.positive("friction", friction),
        )
        if backend not in get_args(Backend):
            raise ValueError(f"backend is {backend!r}; give one of {get_args(Backend)}.")
        self.backend = backend
        self.register_buffer("initial", field)
        self.to(field.device)
        if self.dt > (limit := physics.stable_dt(self.material)):
            warnings.warn(
                f"dt is {self.dt:g}, but this material is unstable above {limit:.3g} and will blow "
                "up or fill with a checkerboard; use a smaller dt with more substeps.",
                stacklevel=2,
            )

    @property
    def interval(self) -> float:
        return self.substeps * self.dt

    @property
    def friction(self) -> float:
        """γ. The flow that an activity drives is proportional to α/γ."""
        return self.material.friction

    def evolve(self, protocol: Tensor) -> Tensor:
        return self._evolve_from(self.initial, protocol)

    def first_row(self) -> Tensor:
        """The field in which a trial starts."""
        return self.initial

    def next_row(self, state: Tensor, control: Tensor) -> Tensor:
        """The field after one row of activity has been held, for trials under feedback."""
        return self._evolve_from(state.contiguous(), control[None])[1]

    def _evolve_from(self, initial: Tensor, protocol: Tensor) -> Tensor:
        arguments = initial, protocol, self.material, self.dt, self.substeps
        if self.backend == "auto" and (kernel := _kernel_for(initial, protocol)):
            trajectory: Tensor = kernel.evolve(*arguments)
        else:
            self._check_room_for_gradient(protocol)
            step = stepping.compiled_step() if self.backend == "compile" else stepping.heun_step
            trajectory = stepping.evolve(*arguments, step)
        # A runaway overflows within a few steps, so only the last frame can hide one.
        last = trajectory[-1]
        last.masked_fill_(last.abs() > RUNAWAY, math.inf)
        return trajectory

    def free_energy(self, field: Any, kind: Literal["bulk", "full"] = "full") -> Tensor:
        """The free-energy density `(..., ny, nx)` of `field` `(..., 3, ny, nx)`.

        "bulk" is A₀[(1 − U/3) tr Q²/2 − U tr Q³/3 + U (tr Q²)²/4]. "full" adds L|∇Q|²/2 and is
        measured from the ordered state, so it is never negative.
        """
        if kind not in ("bulk", "full"):
            raise ValueError(f"kind is {kind!r}; give 'bulk' or 'full'.")
        q = self._components(field)
        energy: Tensor = physics.bulk_energy(q, self.material)
        if kind == "bulk":
            return energy
        ground: float = physics.bulk_energy(physics.ordered_state(self.material), self.material)
        return energy - ground + stepping.elastic_energy(q, self.material)

    def velocity(self, field: Any, activity: Any = 0.0) -> Tensor:
        """The flow `(..., 2, ny, nx)`, vx and vy, of `field` `(..., 3, ny, nx)`.

        `activity` is a number or broadcasts to `(..., ny, nx)`. For a whole trial, pair
        `trajectory[:-1]` with `protocol`.
        """
        q = self._components(field)
        alpha = _attached("activity", activity, q).to(q)
        try:
            alpha = alpha.expand(q.shape[1:])
        except RuntimeError:
            raise ValueError(
                f"activity has shape {tuple(alpha.shape)}; give a number, or a shape that "
                f"broadcasts to the field's {tuple(q.shape[1:])}."
            ) from None
        return stepping.velocity(q, alpha, self.material).movedim(0, -3)

    def find_defects(self, field: Any, **options: Any) -> Defects:
        """The defects of one frame: `systems.find_defects`."""
        return find_defects(field, **options)

    def track_defects(self, trajectory: Any, start: Any = None, **options: Any) -> Tracks:
        """The paths of the defects that begin nearest to `start`: `systems.track_defects`."""
        return track_defects(trajectory, start, **options)

    def extra_repr(self) -> str:
        shape = tuple(self.initial.shape)
        return f"{shape}, steps={self.steps}, substeps={self.substeps}, dt={self.dt:g}"

    def _check_room_for_gradient(self, protocol: Tensor) -> None:
        if not protocol.is_meta and _differentiated(protocol):
            _checks.fits_in_memory(
                f"Backpropagation through {self.steps * self.substeps:,} time steps",
                SAVED_FIELDS * self.substeps * protocol.numel(),
                "shorten the run, or simulate under torch.no_grad() if no gradient is wanted",
                protocol,
            )

    def _components(self, field: Any) -> Tensor:
        q = _attached("field", field, self.initial)
        if q.ndim < 3 or q.shape[-3] != 3:
            raise ValueError(
                f"field has shape {tuple(q.shape)}; give (..., 3, ny, nx): Qxx, Qxy and Qyy."
            )
        return q.movedim(-3, 0)


def _initial_field(initial: Any) -> Tensor:
    field = _checks.tensor("initial", initial).contiguous()
    if (
        field.ndim not in (3, 4)
        or field.shape[-3] != 3
        or min(field.shape[-2:]) < 3
        or not len(field)
    ):
        raise ValueError(
            f"initial has shape {tuple(field.shape)}; give (3, ny, nx) or (members, 3, ny, nx): "
            "Qxx, Qxy and Qyy on at least 3×3 cells."
        )
    if not field.is_meta and (largest := float(field.abs().max())) > RUNAWAY:
        raise ValueError(
            f"initial reaches {largest:g}, but Q = q(nn − I/3) has entries below 1; "
            "`director_field` makes Q from angles."
        )
    return field


def _attached(name: str, values: Any, like: Tensor) -> Tensor:
    """A sound tensor passes as it is, so that observables stay differentiable."""
    real = isinstance(values, Tensor) and values.is_floating_point()
    sound = real and _checks.first_bad_row(values) is None
    return values if sound else _checks.tensor(name, values, like)


def _finite(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}; give a finite number.")
    return float(value)


def _differentiated(values: Tensor) -> bool:
    return values.requires_grad and torch.is_grad_enabled()


def _kernel_for(initial: Tensor, protocol: Tensor) -> ModuleType | None:
    """The compiled kernel that can run this trial. Each is slow to load, so it loads on use."""
    if not (_suits_kernel(initial) and _suits_kernel(protocol)):
        return None
    if initial.is_cpu:
        from systems.nematic import kernel

        return kernel
    from systems.nematic import gpu

    return gpu if initial.is_cuda and gpu.works(initial.device, initial.dtype) else None


def _suits_kernel(values: Tensor) -> bool:
    return (
        values.dtype in (torch.float32, torch.float64)
        and not _differentiated(values)
        and unpack_dual(values).tangent is None
    )
