"""An ensemble of Brownian particles in any potential and any number of dimensions."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from systems import _checks
from systems._scan import beats_loop, matrix_scan
from systems.particles import equilibrium, moments, noise, ranks
from systems.particles.base import trailing
from systems.particles.cloud import Cloud
from systems.particles.inversion import Balance, Response, norm
from systems.particles.landscape import Landscape, Potential
from systems.particles.potentials import Harmonic
from torchlocal.core import checks
from torchlocal.core.precision import full_precision

POOL = 8192  # the fewest equilibrium positions from which the particles of a trial are drawn
LOOSEST = 0.3  # of a control's first grip on the particles; below it, the control moves less
CLOUD = 512  # the fewest particles that stand for a mean
STABLE = 1.99  # mobility × stiffness × step, less rounding, at which the scheme diverges
JITTER = 0.25  # the sampling noise that an update may carry, in thermal units of the control
SIGNIFICANT = 4.0  # standard deviations of sampling noise beyond which an error is real


class Langevin(Cloud):
    """Independent particles with `dq = −μ ∇H dt + √(2μ/β) dW`, by the stochastic Heun scheme.

    Averages are second order in `dt / substeps`. The protocol is `(steps, *batch, *start.shape)`;
    the trajectory is `(steps + 1, *batch, particles)`, with a last axis `dim` beyond one dimension.
    The loss compares means and covariances, in units of the initial spread.

    Each trial has fresh noise, set by `seed` and the number of trials so far; `state_dict` holds
    both. `simulate` uses the noise of the next trial without using it up. The members of a batch
    feel the same noise.

    Args:
        potential: `Harmonic`, `Morse`, `DoubleWell` or a function `energy(q, control)`.
        particles: size of the ensemble.
        steps: number of protocol rows.
        dt: time for which a row is held.
        mobility: `μ`. A list makes a batch.
        beta: inverse thermal energy. A list makes a batch.
        start: the controls with which the particles are in equilibrium at time 0.
        seed: for the ensemble's own noise; by default drawn from torch's global generator.
        dim: number of coordinates. By default 1 for a function that acts on each number in `q`
            alone, and otherwise the length of `start`.
        substeps: integration steps in each row.
        distributed: split the particles over the ranks of `torch.distributed`. Each holds its
            share of the trajectory, and every average is over all, so all must ask for it.

    Example:
        >>> from systems import Harmonic
        >>> Langevin(Harmonic(), particles=50, steps=10, dt=0.1, start=(0, 0), seed=0)().shape
        torch.Size([11, 50, 2])
    """

    pool: Tensor
    remedy = "the step is too large for so steep a potential, so use more substeps or a smaller dt"

    def __init__(
        self,
        potential: Potential,
        particles: int,
        steps: int,
        dt: float,
        mobility: Any = 1.0,
        beta: Any = 1.0,
        start: Any = 0.0,
        seed: int | None = None,
        *,
        dim: int | None = None,
        substeps: int = 1,
        distributed: bool = False,
    ) -> None:
        start = _checks.tensor("start", start)
        dim = None if dim is None else checks.count("dim", dim)
        landscape = Landscape.checked(potential, start, dim)
        particles = checks.count("particles", particles)
        share = ranks.own_share(particles) if distributed else range(particles)
        row = (len(share), *landscape.axes)
        super().__init__(landscape, steps, dt, start, row, substeps, mobility=mobility, beta=beta)
        _checks.fits_in_memory(
            f"The noise of {self.steps * self.substeps:,} steps",
            2 * self.steps * self.substeps * math.prod(row),
            "use fewer substeps or fewer particles",
        )
        self.particles, self.share, self.distributed = particles, share, distributed
        self.seed = ranks.common_seed(_as_seed(seed)) if distributed else _as_seed(seed)
        self.trials = 0
        self.register_buffer("pool", self._equilibrate(), persistent=False)
        self._check_stable(self.pool[None], self._at_start(), ValueError)
        self._begin_protocol()

    def forward(self) -> Tensor:
        """Run one trial of `protocol` with fresh noise and store it in `trajectory`."""
        trajectory = super().forward()
        self.trials += 1
        return trajectory

    def evolve(self, protocol: Tensor) -> Tensor:
        key, count = (self.seed, self.trials), self.steps * self.substeps
        q, kicks = noise.draw(key, self.share, self.particles, count, self.pool)
        is_linear = type(self.potential) is Harmonic
        march = self._scan if is_linear and beats_loop(q, count * q.numel()) else self._loop
        trajectory = march(q, self._flat(protocol), kicks)
        self._check_stable(trajectory[:-1], protocol, FloatingPointError)
        return trajectory if self.landscape.axes else trajectory[..., 0]

    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        """`((m* − m)² + (σ* − σ)²) / 2σ₀²` in one dimension: `(steps + 1, *batch)`."""
        target, trial = self._scaled(target), self._scaled(trial)
        shift = self.average(target, target) - self.average(trial, trial)
        return moments.distance(
            shift, self.covariance(target, target), self.covariance(trial, trial)
        )

    @torch.no_grad()
    @full_precision
    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """The change of protocol that would carry the target's moments through each step.

        An error within the sampling noise is inverted linearly, so that smoothing averages it
        away. A larger one is solved for, short of controls that would make a step overshoot.
        """
        controls, of_target = self._flat(self.protocol), self._balance(target)
        information = self._information(trial[1:], controls)
        response = Response(self._balance(trial), controls, information)
        before = self.points(trial[:-1])
        limit = self._stiffness(before, controls).clamp(min=1)
        solved = response.solve(
            of_target,
            response.unexplained,
            controls,
            allowed=lambda moved: self._stiffness(before, moved) <= limit,
        )
        excess = of_target(controls) - response.unexplained
        scatter = norm((2 * self._sampling(target) * self.dt / self._relaxation).sqrt())
        doubt = 1 / (1 + (norm(excess) / (SIGNIFICANT * scatter)) ** 4)
        change = torch.lerp(solved - controls, response.linear(excess), doubt)
        # A control that has lost its grip, as the position of a slack trap has, only spreads noise.
        grip = (information / self._information(trial[:1], self._at_start())).sqrt().nan_to_num(1.0)
        return (change * (grip / LOOSEST).clamp(max=1)).view_as(self.protocol)

    def smoothing_time(self, target: Tensor) -> float:
        """The Gaussian width in time that brings the noise of `invert_response` down to size."""
        if self.pool.is_meta:
            return 0.0
        # Averaged over a time W, the noise of a control is √(2τ · sampling / W) thermal units.
        relaxations = self._sampling(target) / (math.sqrt(math.pi) * JITTER**2)
        return min(relaxations, 1.0) * float(self._relaxation.max())

    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        """Samples of any number of particles, or means.

        Means `(steps + 1,)` or `(steps + 1, dim)` stand for the initial cloud carried rigidly
        along them.
        """
        rows, axes = _checks.tensor(name, values, self.protocol), self.landscape.axes
        given = tuple(rows.shape)
        if self._holds_means(rows):
            rows = self._carried(rows)
        elif self.batch_shape and rows.ndim == 2 + len(axes):
            rows = rows.unsqueeze(1).expand(-1, *self.batch_shape, *rows.shape[1:]).contiguous()
        lead = (self.steps + 1, *self.batch_shape)
        others = rows.shape[: len(lead)] + rows.shape[len(lead) + 1 :]
        if not rows.numel() or rows.ndim <= len(lead) or others != (*lead, *axes):
            expected = ", ".join(map(str, (*lead, "particles", *axes)))
            raise ValueError(
                f"{name} has shape {given}; expected ({expected}), or means without the particle "
                f"axis. It needs one more row than the protocol's {self.steps}: row 0 is the "
                "initial state."
            )
        return rows

    def points(self, states: Tensor) -> Tensor:
        return states if self.landscape.axes else states[..., None]

    def average(self, states: Tensor, values: Tensor) -> Tensor:
        return ranks.pooled_mean(values) if self.distributed else values.mean(-2)

    def free_energy(self, controls: Tensor) -> Tensor:
        raise NotImplementedError(
            "Samples give no free energy, which dissipated work needs; pass the trajectory to a "
            "FokkerPlanck with the same potential."
        )

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.seed, self.trials], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.seed, self.trials = state.tolist()

    def _heun(self) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """One substep, as a function of the positions, the controls and a unit kick."""
        drift, slope_at = self._drift, self.landscape.slope
        spread = (2 * drift / trailing(self.beta, 2)).sqrt()

        def step(q: Tensor, controls: Tensor, kick: Tensor) -> Tensor:
            slope, kicked = slope_at(q, controls), q.addcmul(spread, kick)
            slope_after = slope_at(kicked.addcmul(drift, slope, value=-1), controls)
            return kicked.addcmul(drift, slope + slope_after, value=-0.5)

        return step

    def _loop(self, q: Tensor, protocol: Tensor, kicks: Tensor) -> Tensor:
        step, rows = self._heun(), [q]
        for controls, row_kicks in zip(protocol, kicks.split(self.substeps), strict=True):
            for kick in row_kicks:
                q = step(q, controls, kick)
            rows.append(q)
        return torch.stack(rows)

    def _scan(self, q: Tensor, protocol: Tensor, kicks: Tensor) -> Tensor:
        """`_loop` in a harmonic trap, where a step is linear in each coordinate."""
        step, controls = self._heun(), protocol.double().repeat_interleave(self.substeps, 0)
        zero = controls.new_zeros(1, q.shape[-1])
        gain = step(zero + 1, controls, zero) - step(zero, controls, zero)
        drive = step(zero, controls, kicks.view(-1, *(1 for _ in self.batch_shape), *q.shape[-2:]))
        gain, drive, start = (values.double().mT.unsqueeze(-2) for values in (gain, drive, q))
        rows = matrix_scan(gain, drive, start)
        return rows[:: self.substeps, ..., 0, :].mT.to(q.dtype).contiguous()

    @property
    def _drift(self) -> Tensor:
        """The distance that a unit force moves a particle in one substep."""
        return trailing(self.mobility, 2) * (self.dt / self.substeps)

    @property
    def _length(self) -> Tensor:
        """The initial spread along each axis, `(*batch, 1, d)`."""
        return self.pool.std(-2, keepdim=True)

    @property
    def _relaxation(self) -> Tensor:
        """The time in which diffusion covers the initial spread, `(*batch, d)`."""
        return self._length[..., 0, :].square() * trailing(self.beta / self.mobility, 1)

    def _sampling(self, target: Tensor) -> float:
        """The variance of the difference of two means, over that of one particle."""
        count = self.points(target).shape[-2]
        return 1 / self.particles + 1 / (ranks.total(count, target) if self.distributed else count)

    def _scaled(self, states: Tensor) -> Tensor:
        return self.points(states) / self._length

    def _carried(self, means: Tensor) -> Tensor:
        """This rank's share of a cloud with the initial shape, centred on each of `means`."""
        repeats = math.ceil(CLOUD / self.particles)
        cloud = self.pool[..., : repeats * self.particles, :]
        cloud = (cloud - cloud.mean(-2, keepdim=True)) / cloud.std(-2, correction=0, keepdim=True)
        cloud = self._length * cloud[..., repeats * self.share.start : repeats * self.share.stop, :]
        rows = cloud + means.reshape(len(means), *(-1,) * len(self.batch_shape), 1, cloud.shape[-1])
        return rows if self.landscape.axes else rows[..., 0]

    def _equilibrate(self) -> Tensor:
        """Equilibrium positions at `start`, `(*batch, n, d)`."""
        pools = {}
        for beta in self.beta.unique():
            box = self._trap(beta, self.start)
            if not box.isfinite().all():
                raise ValueError(
                    f"potential does not hold the particles in {box.shape[1]}-D at start = "
                    f"{self.start.tolist()}, so they have no equilibrium to start in; add a weak "
                    "spring, change start, or give the right dim."
                )
            energy = partial(self._weight, beta, self.start)
            pools[beta.item()] = equilibrium.sample(energy, box, max(POOL, 2 * self.particles))
        size = min(map(len, pools.values()))
        members = [pools[beta][:size] for beta in self.beta.flatten().tolist()]
        return torch.stack(members).view(*self.batch_shape, size, -1)

    def _is_playable(self, control: Tensor) -> bool:
        stiffness = self._stiffness(self.pool[None], control.expand(1, *self.batch_shape, -1))
        return super()._is_playable(control) and bool(stiffness.max() < STABLE)

    def _information(self, states: Tensor, controls: Tensor) -> Tensor:
        """The diagonal of `fisher`. One particle has no spread, so its force sets the scale."""
        spread = self.fisher(states, controls).diagonal(0, -2, -1)
        size = self.average(states, self._forces(states, controls).square())
        return torch.where(spread > 0, spread, size)

    def _balance(self, states: Tensor) -> Balance:
        """By how much controls would change the moments more than each step did."""
        q, scaled = self.points(states)[1:], self._scaled(states)
        centre = self.average(q, scaled[:-1])[..., None, :]
        before, after = scaled[:-1] - centre, scaled[1:] - centre
        per_slope = -self.substeps * self._drift / self._length
        return lambda controls: self.average(
            q, moments.excess(before, after, per_slope * self.landscape.slope(q, controls))
        )

    @torch.no_grad()
    def _stiffness(self, q: Tensor, controls: Tensor) -> Tensor:
        """`μ dt ∂²H` along the drift, as the particles `q` feel it: `(rows, *batch)`."""
        controls = self._flat(controls)
        drift = self._drift * self.landscape.slope(q, controls)
        change = self._drift * self.landscape.slope(q - drift, controls) - drift
        # A drift far below the cloud's width is lost in rounding, and no danger.
        squares = torch.stack([change, drift], -1) / self._length[..., None]
        turned, moved = self.average(q, squares.square().sum(-2)).unbind(-1)
        return (turned / moved.clamp(min=1e-4)).sqrt()

    def _check_stable(self, q: Tensor, controls: Tensor, error: type[Exception]) -> None:
        stiffness = self._stiffness(q, controls).reshape(len(q), -1).amax(1)
        if not q.is_meta and (stiffness >= STABLE).any():
            row = int((stiffness >= STABLE).nonzero()[0])
            raise error(
                f"dt = {self.dt:g} is too large to be stable: at time {row * self.dt:g}, "
                f"mobility × stiffness × dt / substeps is {stiffness[row]:.3g} and must stay well "
                "below 2; use a smaller dt or more substeps."
            )


def _as_seed(seed: Any) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise ValueError(f"seed is {seed!r}; give None or a whole number from 0 to 2⁶³ − 1.")
    return int(seed)
