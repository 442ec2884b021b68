"""Rules that compare a system's stored trial with a target."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchlocal import _checks
from torchlocal.rules.base import Rule, follow
from torchlocal.rules.mark import Mark


class Driven(Protocol):
    """The least that a rule reads from a system.

    Used where present: `interval` or `dt` (time between rows), `batch_shape`,
    `as_trajectory(values)` (checks a target), `distance(target, trial)` (the loss of each row),
    `mean(trajectory)` (what to draw) and `project(protocol)` (the nearest allowed protocol).
    """

    protocol: nn.Parameter
    trajectory: Tensor | None


class TrajectoryRule(Rule):
    """Base of the rules for physical systems. A subclass writes `update`.

    Each step does `protocol ← protocol − lr · update(trial)`, then projects.

    Args:
        system: anything with a `protocol` `(steps, ...)` and a `trajectory`.
        target: the wanted trajectory, `(steps + 1, ...)`.
        lr: learning rate.
        settings: the subclass's settings, which it reads back from `self.settings`.
        bounds: `(low, high)` for the protocol; each a number, one value per control, or `None`.
        **options: `base`, the optimizer class that applies the update, and its arguments.

    Example:
        >>> from systems import Bead
        >>> class Proportional(TrajectoryRule):
        ...     def update(self, trial):
        ...         return (trial - self.target)[1:]
        >>> bead = Bead(steps=2, dt=1.0, tau=0.1)
        >>> optimizer = Proportional(bead, [0.0, 1.0, 2.0], lr=0.5)
        >>> optimizer.step(bead)
        tensor([0., 0., 0.])
        >>> bead.protocol.tolist()
        [0.5, 1.0]
    """

    def __init__(
        self,
        system: Driven,
        target: Any,
        lr: float,
        settings: dict[str, Any] | None = None,
        *,
        bounds: _checks.Bounds | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(getattr(system, "protocol", None), Tensor):
            raise TypeError(
                f"system is a {type(system).__name__} with no protocol; give the system itself, "
                "whose `protocol` is an nn.Parameter, not its parameters."
            )
        self.system: Any = system
        self._target = self.as_target(target)
        settings = {**(settings or {}), "bounds": _as_bounds(bounds, system.protocol)}
        super().__init__([system.protocol], lr, settings, **options)
        self._estimated, self._spent = Mark(), Mark()

    def update(self, trial: Tensor) -> Tensor:
        """What to subtract from the protocol, before the learning rate: `(steps, ...)`."""
        raise NotImplementedError

    def errors(self) -> Tensor:
        """The loss of each row of the stored trial: `(steps + 1, *batch)`."""
        if hasattr(self.system, "distance"):
            errors: Tensor = self.system.distance(self.target, self.trial)
            return errors
        return 0.5 * (self.target - self.trial).square().reshape(len(self.target), -1).sum(1)

    def loss(self) -> Tensor:
        """The loss of the stored trial: the mean of `errors`."""
        return self.errors().mean()

    def failure(self) -> str | None:
        """Why learning cannot go on from the stored trial, if so. `train` then stops."""
        return None

    def report(self) -> str:
        """What the rule knows to keep the stored trial from its target, in plain words."""
        return ""

    def project(self, protocol: Tensor) -> Tensor:
        """The allowed protocol nearest to `protocol`."""
        if self.settings["bounds"] is not None:
            protocol = protocol.clamp(*map(protocol.new_tensor, self.settings["bounds"]))
        if hasattr(self.system, "project"):
            protocol = self.system.project(protocol)
        return protocol

    def as_target(self, values: Any) -> Tensor:
        """A checked copy of `values`. The system knows its own form best."""
        check = getattr(self.system, "as_trajectory", None)
        return check(values) if check else _as_rows(values, self.system.protocol)

    @property
    def target(self) -> Tensor:
        """The wanted trajectory, on the device and in the dtype of the protocol."""
        self._target = self._target.to(self.system.protocol)
        return self._target

    @property
    def trial(self) -> Tensor:
        """The trajectory that the system has stored."""
        trial: Tensor | None = getattr(self.system, "trajectory", None)
        if trial is None:
            raise RuntimeError(
                "There is no trial to learn from; call system() or system.observe(measured) first."
            )
        return trial

    @property
    def has_new_trial(self) -> bool:
        """Whether a trial is stored that `step` has not used yet."""
        stored = getattr(self.system, "trajectory", None)
        return stored is not None and not self._spent.is_on(self.trial)

    @property
    def interval(self) -> float:
        """Time between two rows; 1 for a system that does not say."""
        return float(getattr(self.system, "interval", getattr(self.system, "dt", 1.0)))

    @property
    def memory(self) -> dict[str, Any]:
        memory = super().memory
        follow(memory, self.system.protocol)
        return memory

    @torch.no_grad()
    def estimate(self) -> None:
        if self._spent.is_on(self.trial):
            raise RuntimeError(
                "step() has already used this trial, and the protocol has changed since; "
                "call system() or system.observe(measured) before the next step()."
            )
        update, protocol = self.update(self.trial), self.system.protocol
        if update.shape != protocol.shape:
            raise ValueError(
                f"The update has shape {tuple(update.shape)} but the protocol has "
                f"{tuple(protocol.shape)}; check that target and trial have the system's form."
            )
        protocol.grad = update.to(protocol).contiguous()
        self._estimated = Mark(self.trial)

    def _prepare(self) -> None:
        protocol = self.system.protocol
        if protocol.grad is None or not self._estimated.is_on(self.trial):
            self.estimate()
        if not _finite(protocol.grad * self.settings["lr"]):
            raise FloatingPointError(
                "The update holds NaN or infinity, so the protocol was left as it was; "
                f"lower lr (now {self.settings['lr']:g}) or check the trial."
            )

    def advance(self) -> None:
        super().advance()
        self.system.protocol.copy_(self.project(self.system.protocol))
        self._estimated, self._spent = Mark(), Mark(self.trial)

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._estimated = Mark()


def summary(system: Any, trajectory: Tensor) -> Tensor:
    """What to compare and to draw: the system's `mean` of a distribution, or else the state."""
    rows: Tensor = system.mean(trajectory) if hasattr(system, "mean") else trajectory
    return rows


def _finite(values: Tensor) -> bool:
    return values.is_meta or math.isfinite(values.sum()) or bool(values.isfinite().all())


def _as_rows(values: Any, protocol: Tensor) -> Tensor:
    """The check of a target for a system that brings none."""
    rows: Tensor = torch.atleast_1d(_checks.tensor("target", values, protocol))
    if len(rows) != len(protocol) + 1:
        raise ValueError(
            f"target has {len(rows)} rows; expected {len(protocol) + 1}, one more row than the "
            "protocol, with the initial state first."
        )
    if not _finite(rows):
        row = int((~rows.isfinite()).nonzero()[0, 0])
        raise ValueError(f"target holds NaN or infinity in row {row}; fill in that value.")
    return rows


def _as_bounds(bounds: Any, protocol: Tensor) -> _checks.Bounds | None:
    """`bounds` as two plain numbers or lists that broadcast against the protocol."""
    if bounds is None:
        return None
    try:
        low, high = (
            torch.as_tensor(default if bound is None else bound, dtype=torch.float64, device="cpu")
            for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        fits = torch.broadcast_shapes(low.shape, high.shape, protocol.shape) == protocol.shape
        if fits and (low <= high).all():
            return low.tolist(), high.tolist()
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(
        f"bounds is {bounds!r}; give (low, high) with low ≤ high, each a number, None, or one "
        f"value per control of a protocol row {tuple(protocol.shape[1:])}."
    )
