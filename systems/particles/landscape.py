"""Any potential, evaluated and differentiated at many points under many controls at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor
from torch.func import grad, vmap

from systems.particles.potentials import DoubleWell, Harmonic, Morse, Separable

Potential = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Landscape:
    """A potential `energy(q, control)` of one position `axes` and one control `control_shape`.

    The methods take flat positions `(*lead, n, d)` and flat controls `(*lead, C)`. A plain
    function is mapped over them and differentiated point by point, never through time.
    """

    potential: Potential
    axes: tuple[int, ...]
    control_shape: tuple[int, ...]

    @classmethod
    def checked(cls, potential: Any, start: Tensor, dim: int | None) -> "Landscape":
        """The landscape in `dim` dimensions, or in as many as `potential` and `start` imply."""
        if isinstance(potential, type) or not callable(potential):
            raise TypeError(
                f"potential is {potential!r}; give an instance such as Harmonic(), or a function "
                "energy(q, control)."
            )
        if _built_in(potential):
            return cls(potential, _separable_axes(potential, start, dim), start.shape)
        dim = _implied_dim(potential, start) if dim is None else dim
        landscape = cls(potential, () if dim == 1 else (dim,), start.shape)
        try:
            landscape.energy(start.new_zeros(1, dim), start.flatten())
        except (TypeError, IndexError, RuntimeError) as error:
            raise ValueError(
                f"potential failed on one position of shape {landscape.axes} and one control of "
                f"shape {tuple(start.shape)}; write energy(q, control) for these with torch "
                "functions, and torch.where in place of if. For several controls give start a "
                "value for each, and for several coordinates give Langevin their number as dim. "
                f"The error was: {error}"
            ) from error
        return landscape

    def energy(self, q: Tensor, controls: Tensor) -> Tensor:
        """`H`, `(*lead, n)`."""
        if _built_in(self.potential):
            energies = self._broadcast(self.potential, q, controls)
            return energies.sum(-1) if self.axes else energies[..., 0]
        return self._map(self._point_energy, q, controls)[..., 0]

    def slope(self, q: Tensor, controls: Tensor) -> Tensor:
        """`∂H/∂q`, `(*lead, n, d)`."""
        if built_in := _built_in(self.potential):
            return self._broadcast(built_in.slope, q, controls)
        return self._map(grad(self._point_energy, 0), q, controls)

    def conjugate(self, q: Tensor, controls: Tensor) -> Tensor:
        """`∂H/∂λ`, `(*lead, n, C)`."""
        if built_in := _built_in(self.potential):
            return self._broadcast(built_in.conjugate, q, controls).flatten(controls.ndim)
        return self._map(grad(self._point_energy, 1), q, controls)

    def _broadcast(self, function: Potential, q: Tensor, controls: Tensor) -> Tensor:
        per_axis = self.control_shape[len(self.axes) :]
        return function(q, controls.reshape(*controls.shape[:-1], 1, q.shape[-1], *per_axis))

    def _map(self, function: Potential, q: Tensor, controls: Tensor) -> Tensor:
        lead, (points, dim) = controls.shape[:-1], q.shape[-2:]
        q = q.expand(*lead, points, dim).reshape(-1, points, *self.axes)
        mapped = vmap(vmap(function, (0, None)))
        values: Tensor = mapped(q, controls.reshape(-1, *self.control_shape))
        return values.reshape(*lead, points, -1).to(q.dtype)

    def _point_energy(self, q: Tensor, control: Tensor) -> Tensor:
        energy = self.potential(q, control)
        if not isinstance(energy, Tensor):
            raise TypeError(f"it returned a {type(energy).__name__}, not a tensor.")
        if energy.numel() != 1 and energy.shape != q.shape:
            raise TypeError(f"it returned shape {tuple(energy.shape)}, not one energy.")
        return energy.sum()


def _built_in(potential: Potential) -> Separable | None:
    """A subclass may have changed the energy and not its derivatives, so it does not count."""
    return cast(Separable, potential) if type(potential) in (Harmonic, Morse, DoubleWell) else None


def _separable_axes(potential: Separable, start: Tensor, dim: int | None) -> tuple[int, ...]:
    per_axis = (2,) if potential.controlled else ()
    if dim is None:
        dim = len(start) if start.ndim > len(per_axis) else 1
    allowed = [(dim, *per_axis), per_axis] if dim == 1 else [(dim, *per_axis)]
    if start.shape not in allowed:
        raise ValueError(
            f"start has shape {tuple(start.shape)}, but {potential} in {dim}-D takes "
            f"{allowed[-1]}: one control for each axis, or (position, stiffness) for each with "
            "Harmonic(stiffness=None)."
        )
    return tuple(start.shape[: start.ndim - len(per_axis)])


def _implied_dim(potential: Potential, start: Tensor) -> int:
    """1 for a function that acts on each number in `q` alone, else the length of `start`."""
    line = start.new_zeros(start.numel() + 2)
    try:
        if potential(line, start).numel() == len(line):
            return 1
    except (AttributeError, TypeError, IndexError, RuntimeError):
        pass
    if start.ndim != 1 or len(start) == 1:
        return 1
    try:
        potential(start, start)
    except (TypeError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"potential takes neither a single coordinate nor {len(start)} like start; give the "
            f"number of coordinates as dim. The error was: {error}"
        ) from error
    return len(start)
