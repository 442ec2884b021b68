"""One reachable target for each system, on which the methods race."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from experiments._bead import trap_path
from experiments._membrane import packet
from systems import (
    Bead,
    FokkerPlanck,
    Harmonic,
    Langevin,
    LinearForces,
    MarkovChain,
    Membrane,
    Morse,
)
from torchlocal import ContrastiveDelta, MarkovRule


@dataclass(frozen=True)
class Problem:
    """A system, the protocol that made its target, and the rates worth trying."""

    build: Callable[..., Any]  # takes a factor on the speed of relaxation, if there is one
    solution: Callable[[], Tensor]
    level: float  # the convergence to reach
    paper_lr: float | None  # None where the paper has no such run
    rates: tuple[float, ...]
    adam_rates: tuple[float, ...]
    paper_rule: Callable[..., Any] = ContrastiveDelta
    # Gradient methods work on free numbers, so that they never leave the constraints.
    to_free: Callable[[Tensor], Tensor] = torch.clone
    from_free: Callable[[Tensor], Tensor] = torch.clone
    relaxes: bool = True
    squares: bool = False  # descend on squared errors, where the system's loss has a kink

    @cached_property
    def target(self) -> Tensor:
        system = self.build()
        if isinstance(system, Langevin):
            system.seed += 1  # or a trial could share the target's noise
        target: Tensor = system.simulate(self.solution())
        return target


def _springs(speed: float = 1.0) -> LinearForces:
    return LinearForces([[2.0, 0.5], [0.5, 1.0]], steps=100, dt=0.05, mobility=speed)


def _rests_and_stiffness() -> Tensor:
    time, system = torch.arange(100) * 0.05, _springs()
    stiffness = system.unpack(system.protocol.detach())[1] * (1 + 0.5 * time.sin())[:, None, None]
    return system.pack(torch.stack([time.sin(), 0.2 * time], 1), stiffness)


def _chain(seed: int = 0) -> MarkovChain:
    return MarkovChain([0.4, 0.3, 0.15, 0.1, 0.05], steps=10, seed=seed)


def problems() -> dict[str, Problem]:
    return {
        "Markov chain": Problem(
            _chain,
            lambda: _chain(seed=1).protocol.detach(),
            level=1e-4,
            paper_lr=0.025,
            rates=(3.0, 2.0, 4.0, 6.0),
            adam_rates=(0.3, 0.1, 1.0),
            paper_rule=lambda chain, target, lr: MarkovRule(chain, lr, target=target),
            relaxes=False,
            to_free=torch.log,
            from_free=lambda logits: logits.softmax(-2),
        ),
        "harmonic trap": Problem(
            lambda speed=1: Bead(500, 0.01, tau=1.25 / speed),
            lambda: trap_path(500),
            level=1e-4,
            paper_lr=0.005,
            rates=(2.0, 1.0, 1.5, 2.5, 3.0),
            adam_rates=(1.0, 0.3, 3.0),
        ),
        "Morse trap": Problem(
            lambda speed=1: FokkerPlanck(Morse(), (-6, 16, 221), 250, 0.02, mobility=5 * speed),
            lambda: trap_path(250),
            level=1e-4,
            paper_lr=0.01,
            rates=(1.4, 1.0, 2.0),
            adam_rates=(0.3, 0.1, 1.0),
        ),
        "200 particles": Problem(
            lambda speed=1: Langevin(Harmonic(), 200, 100, 0.05, mobility=5 * speed, seed=0),
            lambda: trap_path(100),
            level=1e-2,
            paper_lr=None,
            rates=(1.0, 0.5, 1.5),
            adam_rates=(1.0, 0.3, 3.0),
        ),
        "linear forces": Problem(
            _springs,
            _rests_and_stiffness,
            level=1e-4,
            paper_lr=None,
            rates=(1.0, 0.7, 1.4, 2.0),
            adam_rates=(0.3, 0.1, 1.0),
        ),
        "membrane": Problem(
            lambda speed=1: Membrane(200, 200, 0.025, mobility=speed),
            lambda: packet()[1],
            level=1e-2,  # of a mean absolute error, so like 1e-4 of a squared one
            paper_lr=0.25,
            rates=(0.25,),  # which is its stability limit
            adam_rates=(0.03, 0.01, 0.1),
            squares=True,
        ),
    }
