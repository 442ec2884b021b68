"""The contenders: local rules, and exact gradients through `simulate`."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from experiments._problems import Problem
from systems import Apparatus
from torchlocal import optimizer_for, train

Method = Callable[[int], list[float]]  # from a budget of trials to the convergence of each


@dataclass(frozen=True)
class Result:
    """One method on one problem. `trials` is `None` if it did not reach the level."""

    method: Method
    lr: float | None
    curve: list[float]
    trials: int | None
    seconds: float


def race(problem: Problem, budget: int, quick: bool = False) -> dict[str, Result]:
    """Every contender's result. Tuning is free for those that need it.

    In a `quick` race the others get only as many trials as `optimizer_for` took.
    """
    local, adam = partial(_paper, problem), partial(_adam, problem)
    results = {"optimizer_for": _timed(problem, partial(_ours, problem), None, budget)}
    if problem.relaxes:
        results["model 40% off"] = _timed(problem, partial(_misled, problem), None, budget)
    if quick:
        budget = results["optimizer_for"].trials or budget
    if problem.paper_lr:
        results["paper's rate"] = _tuned(problem, local, [problem.paper_lr], 10 * budget)
    return results | {
        "best rate": _tuned(problem, local, problem.rates, budget),
        "Adam": _tuned(problem, adam, problem.adam_rates, budget),
        "L-BFGS": _timed(problem, partial(_lbfgs, problem), None, budget),
    }


def _tuned(
    problem: Problem, method: Callable[..., list[float]], rates: Iterable[float], budget: int
) -> Result:
    results = []
    for lr in rates:
        with suppress(FloatingPointError):  # this rate diverges
            results.append(_timed(problem, partial(method, lr), lr, budget))
            budget = results[-1].trials or budget
    return min(results, key=lambda result: (result.trials or math.inf, min(result.curve)))


def _timed(problem: Problem, method: Method, lr: float | None, budget: int) -> Result:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of too high a rate
        curve = method(budget)
    trials = len(curve) - 1 if curve[-1] <= problem.level else None
    return Result(method, lr, curve, trials, time.perf_counter() - started)


def _ours(problem: Problem, budget: int) -> list[float]:
    system = problem.build()
    rule = optimizer_for(system, problem.target)
    return train(system, rule, budget, tolerance=problem.level, progress=False).convergence


def _misled(problem: Problem, budget: int) -> list[float]:
    """`optimizer_for`, when the true relaxation takes 1.4 times as long as in its model."""
    truth = problem.build()

    def play(protocol: np.ndarray) -> Tensor:
        truth.protocol.copy_(torch.from_numpy(protocol))
        trajectory: Tensor = truth()
        return trajectory

    system = Apparatus(play, problem.build(1.4))
    rule = optimizer_for(system, problem.target)
    return train(system, rule, budget, tolerance=problem.level, progress=False).convergence


def _paper(problem: Problem, lr: float, budget: int) -> list[float]:
    system = problem.build()
    rule = problem.paper_rule(system, problem.target, lr)
    return train(system, rule, budget, tolerance=problem.level, progress=False).convergence


def _adam(problem: Problem, lr: float, budget: int) -> list[float]:
    return _descend(problem, partial(torch.optim.Adam, lr=lr), budget)


def _lbfgs(problem: Problem, budget: int) -> list[float]:
    lbfgs = partial(
        torch.optim.LBFGS,
        max_iter=budget,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )
    return _descend(problem, lbfgs, budget)


class _Finished(Exception):
    """Leaves a line search from within."""


def _descend(
    problem: Problem, make: Callable[..., torch.optim.Optimizer], budget: int
) -> list[float]:
    """Backpropagation through time. Every evaluation counts as a trial."""
    system, target = problem.build(), problem.target
    free = problem.to_free(system.protocol.detach()).requires_grad_()
    optimizer = make([free])
    losses: list[float] = []
    scales: list[float] = []

    def closure() -> float:
        optimizer.zero_grad()
        trial = system.simulate(problem.from_free(free))
        loss: Tensor = system.distance(target, trial).mean()
        losses.append(loss.item())
        if losses[-1] <= problem.level * losses[0] or len(losses) > budget:
            raise _Finished
        objective = (target - trial).square().mean() if problem.squares else loss
        scales.append(objective.item())
        (objective / scales[0]).backward()  # near 1, so that Adam's epsilon plays no part
        return scales[-1] / scales[0]

    with suppress(_Finished):
        while True:
            optimizer.step(closure)
    return [loss / losses[0] for loss in losses]
