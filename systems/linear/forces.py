"""The system of linear forces, exact in mean and covariance."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from systems import _checks
from systems.linear import dynamics, gaussian, matrices
from systems.particles.base import Trapped, trailing
from torchlocal.core.precision import full_precision, with_float64

SOFTEST = 1e-3  # the least stiffness that `project` allows, over the least at the start


class Deltas(NamedTuple):
    """The paper's three updates, each shaped like the protocol.

    Attributes:
        eq: the gradient of the KL divergence if both protocols were infinitely slow.
        app: the local update, which `ContrastiveDelta` makes: `∂H/∂λ` in the lagging states.
        neq: the gradient of the KL divergence of the lagging states, with respect to the rest
            positions and stiffness for which the trial's state would be an equilibrium.
    """

    eq: Tensor
    app: Tensor
    neq: Tensor


class LinearForces(Trapped):
    """`dq = −μ K (q − a) dt + √(2μ/β) dW` in `N` dimensions, starting in equilibrium.

    The mean `m` and the covariance `C` are exact at any `dt`. A protocol row is `(N + 1, N)`:
    the rest positions `a`, with the stiffness `K` below. A trajectory row holds `m` and `C` in
    the same way; see `pack` and `unpack`. The protocol starts at the initial `a` and `K`.

    Args:
        stiffness: `K` before time 0, symmetric and positive definite, `(N, N)`.
        steps: number of protocol rows.
        dt: time for which a row is held.
        mobility: μ, or a list for a batch.
        beta: the inverse temperature, or a list for a batch.
        rest: `a` before time 0, `(N,)` or one number for all.

    Example:
        >>> system = LinearForces(torch.eye(2), steps=1, dt=100.0)
        >>> protocol = system.pack([[1.5, 2.0]], [[4.0, 0.0], [0.0, 2.0]])
        >>> mean, covariance = system.unpack(system.simulate(protocol))
        >>> mean[1], covariance[1].diag()
        (tensor([1.5000, 2.0000]), tensor([0.2500, 0.5000]))
    """

    mobility: Tensor
    remedy = "keep the stiffness positive definite"

    def __init__(
        self,
        stiffness: Any,
        steps: int,
        dt: float,
        mobility: Any = 1.0,
        beta: Any = 1.0,
        *,
        rest: Any = 0.0,
    ) -> None:
        start = _as_start(rest, stiffness)
        super().__init__(steps, dt, start, start.shape, mobility=mobility, beta=beta)
        self.protocol.detach().copy_(start)

    def pack(self, vector: Any, matrix: Any) -> Tensor:
        """Rows `(..., N + 1, N)` from vectors `(..., N)` and matrices `(..., N, N)`."""
        vector, matrix = self._attached("vector", vector), self._attached("matrix", matrix)
        size = self.start.shape[-1]
        if vector.shape[-1:] == (size,) and matrix.shape[-2:] == (size, size):
            with suppress(RuntimeError):  # raised if the leading axes do not broadcast
                return gaussian.pack(vector, matrix)
        raise ValueError(
            f"vector has shape {tuple(vector.shape)} and matrix {tuple(matrix.shape)}; give "
            f"(..., {size}) and (..., {size}, {size}), with leading axes that broadcast."
        )

    def unpack(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Views of `a` and `K` in a protocol, or of `m` and `C` in a trajectory."""
        return gaussian.unpack(rows)

    def mean(self, trajectory: Tensor) -> Tensor:
        """The mean positions, `(steps + 1, *batch, N)`."""
        return self.unpack(trajectory)[0]

    def evolve(self, protocol: Tensor) -> Tensor:
        # In float32, the decay of a short step rounds to nearly 1, and the equilibrium drifts.
        inputs = self.equilibrium(self.start), protocol, self._reach, self._beta
        device = with_float64(protocol.device)
        return dynamics.evolve(*(values.to(device).double() for values in inputs)).to(protocol)

    def equilibrium(self, controls: Tensor) -> Tensor:
        """The Boltzmann state `m = a`, `C = (βK)⁻¹` for each row of `controls`."""
        return gaussian.dual(controls, self._beta)

    @full_precision
    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        """The KL divergence `D[target ‖ trial]` of each row, `(steps + 1, *batch)`."""
        return gaussian.kl_divergence(target, trial)

    @full_precision
    def conjugate(self, states: Tensor, controls: Tensor) -> Tensor:
        """`⟨β ∂H/∂λ⟩`: `−βK (m − a)` for `a`, and `β (C + (m − a)(m − a)ᵀ) / 2` for `K`."""
        return self._beta * gaussian.energy_gradient(states, controls)

    @full_precision
    def fisher(self, states: Tensor, controls: Tensor) -> Tensor:
        """The covariance of `β ∂H/∂λ`, `(rows, *batch, N² + N, N² + N)`.

        In equilibrium states it is the Fisher metric. It is zero for antisymmetric changes of `K`.
        """
        self._check_room_for_tensors(controls)
        return self._beta.square() * gaussian.gradient_covariance(states, controls)

    @full_precision
    def friction(self, controls: Tensor) -> Tensor:
        """The friction tensor ζ, shaped as `fisher`: slow driving dissipates a power `λ̇ᵀ ζ λ̇`."""
        self._check_room_for_tensors(controls)
        return gaussian.friction(controls, self._beta) / trailing(self.mobility, 2)

    def lag(self, protocol: Any, trajectory: Any = None) -> Tensor:
        """The KL divergence of each row from equilibrium, `(steps + 1, *batch)`."""
        controls, states = self._history(protocol, trajectory)
        return self.distance(states, self.equilibrium(controls))

    def deltas(self, target_protocol: Any, protocol: Any) -> Deltas:
        """Δeq, Δapp and Δneq of a trial of `protocol`, when `target_protocol` makes the target."""
        wanted, controls = self.as_protocol(target_protocol), self.as_protocol(protocol)
        target, trial = self.simulate(wanted)[1:], self.simulate(controls)[1:]

        def contrast(first: Tensor, second: Tensor, at: Tensor) -> Tensor:
            return self.conjugate(first, at) - self.conjugate(second, at)

        return Deltas(
            eq=contrast(self.equilibrium(wanted), self.equilibrium(controls), controls),
            app=contrast(target, trial, controls),
            neq=contrast(target, trial, gaussian.dual(trial, self._beta)),
        )

    @full_precision
    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """The change of `a` and `K` that turns `trial` into `target`.

        `K` follows from the covariance, to first order; `a` then gives the mean exactly.
        """
        return dynamics.invert(target, trial, self.protocol.detach(), self._reach, self._floor)

    def noisy_part(self, trajectory: Tensor) -> Tensor | None:
        """All of `trajectory`, if a variance outruns free diffusion, as estimated ones do."""
        growth = self.unpack(trajectory)[1].diff(dim=0).diagonal(0, -2, -1)[..., None]
        return trajectory if (growth > 2 * self._reach / self._beta).any() else None

    @full_precision
    def project(self, protocol: Tensor) -> Tensor:
        """The nearest protocol whose stiffness is symmetric and positive definite."""
        rest, stiffness = self.unpack(protocol)
        return gaussian.pack(rest, matrices.raised(stiffness, self._floor))

    @full_precision
    def energy_change(self, states: Tensor, old: Tensor, new: Tensor) -> Tensor:
        return gaussian.energy(states, new) - gaussian.energy(states, old)

    def free_energy(self, controls: Tensor) -> Tensor:
        return torch.logdet(self.unpack(controls)[1]) / (2 * self.beta)

    def as_protocol(self, values: Any) -> Tensor:
        protocol = super().as_protocol(values)
        # A gradient method may probe just outside the constraints.
        if not (protocol.requires_grad and torch.is_grad_enabled()):
            remedy = "build it with pack(rest, stiffness), or mend it with project(protocol)"
            matrices.check_positive_definite("The stiffness", self.unpack(protocol)[1], remedy)
        return protocol

    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        """Rows of `pack(mean, covariance)`, or means, which keep the initial covariance."""
        rows = _checks.tensor(name, values, self.protocol)
        if rows.shape == (self.steps + 1, self.start.shape[-1]):
            covariance = self.unpack(self.equilibrium(self._at_start()))[1]
            rows = self.pack(rows.view(len(rows), *(1 for _ in self.batch_shape), -1), covariance)
        rows = super().as_trajectory(rows, name)
        remedy = "build the rows with pack(mean, covariance), from more samples than dimensions"
        matrices.check_positive_definite(f"The covariance of {name}", self.unpack(rows)[1], remedy)
        return rows

    @property
    def _beta(self) -> Tensor:
        return trailing(self.beta, 2)

    @property
    def _reach(self) -> Tensor:
        return self.dt * trailing(self.mobility, 2)

    @property
    def _floor(self) -> Tensor:
        eigenvalues: Tensor = torch.linalg.eigvalsh(self.unpack(self.start)[1])
        return SOFTEST * eigenvalues[0]

    def _attached(self, name: str, values: Any) -> Tensor:
        if isinstance(values, Tensor) and values.requires_grad:
            return values.to(self.start)
        return _checks.tensor(name, values, self.start)

    def _check_room_for_tensors(self, controls: Tensor) -> None:
        _checks.fits_in_memory(
            f"A metric on {self.start.numel():,} controls in {len(controls):,} rows",
            6 * controls.numel() * self.start.numel(),
            "ask for fewer rows at a time",
            controls,
        )


def _as_start(rest: Any, stiffness: Any) -> Tensor:
    rest, stiffness = _checks.tensor("rest", rest), _checks.tensor("stiffness", stiffness)
    size = len(stiffness) if stiffness.ndim else 0
    if size == 0 or stiffness.shape != (size, size) or rest.shape not in ((), (size,)):
        raise ValueError(
            f"stiffness has shape {tuple(stiffness.shape)} and rest {tuple(rest.shape)}; give an "
            "(N, N) matrix, and N rest positions or one for all."
        )
    matrices.check_positive_definite("stiffness", stiffness, "give one that confines every mode")
    return gaussian.pack(rest.to(stiffness).expand(size), matrices.symmetric(stiffness))
