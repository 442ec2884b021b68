"""The probability density of a particle in any one-dimensional potential."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from systems import _checks
from systems.particles import hopping
from systems.particles.base import trailing
from systems.particles.cloud import Cloud
from systems.particles.grid import (
    as_grid,
    as_probabilities,
    check_inside,
    deposit,
    is_profile,
    spacing,
)
from systems.particles.inversion import Balance, Response, norm
from systems.particles.landscape import Landscape, Potential
from systems.particles.observables import kl_divergence
from torchlocal.core.precision import full_precision

LOST = 1.0  # the KL divergence beyond which a trial says little about the target
EDGE = 1e-2  # density in an outer cell, relative to the peak, at which the grid is too narrow
# A Newton step on the exact balance must gain this much, or it would chase what is out of reach.
POLISH = (0.8, 0.8, 0.8, 0.8)


class Balances(NamedTuple):
    """The rough balance leads Newton's method from afar, and the exact one ends it."""

    rough: Balance
    exact: Balance


class FokkerPlanck(Cloud):
    """`∂p/∂t = μ ∂(p ∂H) + (μ/β) ∂²p` on an even grid whose ends reflect.

    Scharfetter–Gummel fluxes with extrapolated implicit steps are second order in the spacing and
    in `dt / substeps`, and keep the density positive and normalised for any step. Boltzmann's
    distribution is the exact steady state. The protocol is `(steps, *batch, *start.shape)`; the
    trajectory is the probability in each cell, `(steps + 1, *batch, cells)`; the loss is the KL
    divergence.

    Args:
        potential: `Harmonic`, `Morse`, `DoubleWell` or a function `energy(q, control)`.
        grid: the cell centres, or the tuple `(low, high, cells)`.
        steps: number of protocol rows.
        dt: time for which a row is held.
        mobility: `μ`. A list makes a batch.
        beta: inverse thermal energy. A list makes a batch.
        start: the controls with which the density is in equilibrium at time 0.
        substeps: time steps in each row.
        walls: the ends of the grid are real walls, so do not warn when probability reaches them.

    Example:
        >>> trap = FokkerPlanck(lambda q, at: (q - at) ** 4, (-3, 4, 71), steps=20, dt=0.5)
        >>> round(float(trap.mean(trap.simulate(torch.ones(20)))[-1]), 3)
        1.0
    """

    grid: Tensor
    remedy = "the potential gave NaN or minus infinity under that row's controls, so bound them"

    def __init__(
        self,
        potential: Potential,
        grid: Any,
        steps: int,
        dt: float,
        mobility: Any = 1.0,
        beta: Any = 1.0,
        start: Any = 0.0,
        *,
        substeps: int = 1,
        walls: bool = False,
    ) -> None:
        start = _checks.tensor("start", start)
        grid = as_grid(grid).to(start)
        landscape = Landscape.checked(potential, start, dim=1)
        super().__init__(
            landscape, steps, dt, start, grid.shape, substeps, mobility=mobility, beta=beta
        )
        self.register_buffer("grid", grid)
        self.walls = walls
        if not self._initial().isfinite().all():
            raise ValueError(
                f"potential is NaN or minus infinity on the grid at start = {start.tolist()}; "
                "narrow the grid to where it is defined, or change start."
            )
        self._begin_protocol()

    def evolve(self, protocol: Tensor) -> Tensor:
        at_once = hopping.rows_at_once(self.grid.expand(*self.batch_shape, -1))
        free = self._free(self.dt / self.substeps)
        # The start shares the first call of the potential, which costs more than its arithmetic.
        first = self._grid_energy(torch.cat([self._at_start(), protocol[:at_once]]))
        hops = hopping.hop_rates(first[1:], free)
        spans = [hopping.march(hops, (-first[0]).softmax(-1), self.substeps)]
        for row in range(at_once, len(protocol), at_once):
            hops = hopping.hop_rates(self._grid_energy(protocol[row : row + at_once]), free)
            spans.append(hopping.march(hops, spans[-1][-1], self.substeps)[1:])
        densities = torch.cat(spans) if len(spans) > 1 else spans[0]
        if not (self.walls or densities.is_meta):
            _warn_at_edge(densities.detach())
        return densities

    def equilibrium(self, controls: Tensor) -> Tensor:
        """The Boltzmann distribution for each row of `controls`: `(rows, *batch, cells)`."""
        return (-self._grid_energy(controls)).softmax(-1)

    def free_energy(self, controls: Tensor) -> Tensor:
        return -(-self._grid_energy(controls)).logsumexp(-1) / self.beta

    def distance(self, target: Tensor, trial: Tensor) -> Tensor:
        """The KL divergence of each row, `(steps + 1, *batch)`."""
        return kl_divergence(target, trial)

    def lag(self, protocol: Any, trajectory: Any = None) -> Tensor:
        """The KL divergence of each row from equilibrium, `(steps + 1, *batch)`."""
        controls, states = self._history(protocol, trajectory)
        return kl_divergence(states, self.equilibrium(controls))

    @full_precision
    def friction(self, controls: Tensor) -> Tensor:
        """The friction tensor `ζ`, `(rows, *batch, C, C)`: slow driving dissipates `λ̇ᵀ ζ λ̇`.

        Kirkwood's integral `β ∫ ⟨δX(0) δX(t)⟩ dt` of the forces `X = −∂H/∂λ` is, in one
        dimension, `∫ ∂Π ∂Πᵀ / μp dq`, with `Π` the cumulative Boltzmann distribution.
        """
        density = self.equilibrium(controls)
        change = density[..., None] * self._fluctuations(density, controls)
        # Each tail is summed from its own end, where rounding would otherwise swamp it.
        from_left, from_right = change.cumsum(-2), -change.flip(-2).cumsum(-2).flip(-2)
        left_half = density.cumsum(-1)[..., :-1, None] < 0.5
        moved = torch.where(left_half, from_left[..., :-1, :], from_right[..., 1:, :])
        traffic = (self._hops(controls, 1.0)[0] * density[..., :-1])[..., None]
        weighted = moved / traffic.clamp(min=torch.finfo(traffic.dtype).tiny)
        return weighted.mT @ moved / trailing(self.beta, 2)

    @torch.no_grad()
    @full_precision
    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """The change of protocol that would carry the target through each step.

        Each control balances one observable `w`, the conjugate force summed over the particle's
        future. For a target within reach that gives the exact protocol; for a slow one out of
        reach it matches the conjugate forces, as the least KL divergence does.
        """
        controls, target = self._flat(self.protocol), torch.cat([trial[:1], target[1:]])
        # A wrong model sees other controls in the trial than it had. That error is taken to recur.
        of_trial, response = self._linearise(trial, controls)
        seen = response.solve(of_trial.exact, 0.0, controls, slacks=(1.0, 1.0))
        guess, lost = self._recentre(target[1:], trial[1:], controls)
        of_target, response = self._linearise(target, torch.where(lost, guess, controls))
        rough, exact = (torch.where(lost, 0.0, balance(seen)) for balance in of_trial)
        first = torch.where(lost, guess, seen)
        # Where the rough balance does not hold the exact one's zero, it may lead farther off.
        found = response.solve(of_target.rough, rough, first)
        misses = (norm(of_target.exact(start) - exact) for start in (found, first))
        found = torch.where(torch.lt(*misses), found, first)
        return (response.solve(of_target.exact, exact, found, POLISH) - seen).view_as(self.protocol)

    def histogram(self, samples: Any, name: str = "samples") -> Tensor:
        """The positions `(..., particles)` as probabilities `(..., cells)`."""
        positions = torch.atleast_1d(_checks.tensor(name, samples, self.grid))
        check_inside(name, self.grid, positions)
        return deposit(self.grid, positions, positions.new_ones(()))

    @full_precision
    def as_trajectory(self, values: Any, name: str = "target") -> Tensor:
        """Probabilities from densities on the grid, samples `(steps + 1, particles)` or means.

        Means `(steps + 1,)` stand for the initial density carried rigidly along them.
        """
        rows = _checks.tensor(name, values, self.protocol)
        if rows.shape[:1] != (self.steps + 1,):
            return super().as_trajectory(rows, name)  # refuses it, in the shape that was given
        if self._holds_means(rows):
            check_inside(name, self.grid, rows)
            initial = self._initial()
            shift = rows.reshape(len(rows), *(-1,) * len(self.batch_shape))
            rows = deposit(self.grid, self.grid + (shift - initial @ self.grid)[..., None], initial)
        elif rows.shape[-1:] == self.grid.shape:
            rows = as_probabilities(name, super().as_trajectory(rows, name))
        elif rows.ndim > 1 and rows.numel() and (rows.is_meta or not is_profile(rows)):
            rows = self.histogram(rows, name)
        return super().as_trajectory(rows, name)

    def points(self, states: Tensor) -> Tensor:
        return self.grid[:, None]

    def average(self, states: Tensor, values: Tensor) -> Tensor:
        # Empty cells are left out: behind a steep wall their values may be infinite.
        weights = states[..., None]
        return (weights * torch.where(weights > 0, values, 0.0)).sum(-2)

    def _initial(self) -> Tensor:
        return self.equilibrium(self._at_start())[0]

    def _is_playable(self, control: Tensor) -> bool:
        lowest = self._weight(self.beta.max(), control, self.grid[:, None]).argmin()
        return super()._is_playable(control) and 0 < int(lowest) < len(self.grid) - 1

    def _grid_energy(self, controls: Tensor) -> Tensor:
        return self._energy(self.grid[:, None], controls)

    def _hops(self, controls: Tensor, duration: float) -> hopping.Hops:
        return hopping.hop_rates(self._grid_energy(controls), self._free(duration))

    def _free(self, duration: float) -> Tensor:
        """The hops of free diffusion, `D duration / h²`: `(*batch, 1)`."""
        return trailing(self.mobility / self.beta * duration / spacing(self.grid).square(), 1)

    def _fluctuations(self, density: Tensor, controls: Tensor) -> Tensor:
        """`β ∂H/∂λ` in each cell less its mean over `density`, `(rows, *batch, cells, C)`."""
        forces = self._forces(density, controls)
        return forces - self.average(density, forces)[..., None, :]

    def _recentre(self, target: Tensor, trial: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """Controls whose equilibrium is nearer to the target, and the rows that need them.

        Far from a trap of finite depth there is no force to tell which way it should move. A row
        needs them if its trial is far off, or if its trap is far off and has never been moved.
        """
        best, least = controls, kl_divergence(target, self.equilibrium(controls))
        is_unplaced = (controls == 0).all(-1) & (least > LOST)
        for origin in (controls, self._flat(self._at_start())):
            guess = self._centred_on(target, origin)
            divergence = kl_divergence(target, self.equilibrium(guess))
            best = torch.where((divergence < least)[..., None], guess, best)
            least = torch.fmin(least, divergence)
        lost = (best != controls).any(-1) & (is_unplaced | (kl_divergence(target, trial) > LOST))
        return best, lost[..., None]

    def _centred_on(self, target: Tensor, controls: Tensor) -> Tensor:
        """`controls`, moved so that to first order their equilibrium has the target's mean."""
        resting = self.equilibrium(controls)
        forces = self._fluctuations(resting, controls)
        pull = -self.average(resting, forces * self.grid[:, None])
        direction = (pull / self.average(resting, forces.square())).nan_to_num(0.0, 0.0, 0.0)
        shift = (target - resting) @ self.grid / (direction * pull).sum(-1)
        return controls + shift[..., None] * direction

    def _linearise(self, densities: Tensor, controls: Tensor) -> tuple[Balances, Response]:
        """The balances of each step, in the observables of `controls`, and their response there."""
        resting = self.equilibrium(controls)
        forces = self._fluctuations(resting, controls)
        information = self.average(resting, forces.square())
        forces = (forces * information.rsqrt()[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
        horizon = hopping.factorise(self._hops(controls, self.steps * self.dt))
        rises = hopping.expect(horizon, forces.movedim(-1, 0)).diff().movedim(0, -1)
        before, after = densities[:-1], densities[1:]
        balances = Balances(
            partial(self._rough_balance, rises, after, (before - after).cumsum(-1)[..., :-1]),
            partial(self._exact_balance, rises, before, after),
        )
        at_rest = partial(self._rough_balance, rises, resting, 0.0)
        return balances, Response(at_rest, controls, information)

    def _rough_balance(
        self, rises: Tensor, after: Tensor, crossed: Tensor | float, controls: Tensor
    ) -> Tensor:
        """By how much `controls` would raise the observables more than each row did.

        It takes a row for one implicit step, and so is linear in the hops.
        """
        excess = hopping.flux(self._hops(controls, self.dt), after) - crossed
        return (rises * excess[..., None]).sum(-2)

    def _exact_balance(
        self, rises: Tensor, before: Tensor, after: Tensor, controls: Tensor
    ) -> Tensor:
        """The same for a row as it is simulated: the rough balance of what that row misses."""
        right, left = self._hops(controls, self.dt / self.substeps)
        missed = after - hopping.march((right[None], left[None]), before, self.substeps)[1]
        excess = self.substeps * hopping.flux((right, left), missed) + missed.cumsum(-1)[..., :-1]
        return (rises * excess[..., None]).sum(-2)


def _warn_at_edge(densities: Tensor) -> None:
    edges = densities[..., :: densities.shape[-1] - 1]
    # No peak is below the mean, so the usual case needs no search for it.
    is_clear = float(edges.max()) <= EDGE / densities.shape[-1]
    if not is_clear and (edges.amax(-1) > EDGE * densities.amax(-1)).any():
        warnings.warn(
            "Probability has reached the edge of the grid, which reflects it; widen the grid, "
            "or pass walls=True if its ends are real walls.",
            stacklevel=5,
        )
