"""What the rules read from a system: one protocol for each capability, and the one examination.

A system needs no base class. It has a capability if it has the members of its protocol.
"""

import warnings
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar, cast

from torch import Tensor, nn


class Driven(Protocol):
    """The least that a rule reads: a control for each step, and the last trial of it."""

    protocol: nn.Parameter
    trajectory: Tensor | None

    def __call__(self) -> Any:
        """Run a trial and store it in `trajectory`. Only `train` needs this."""

    def state_dict(self) -> dict[str, Any]:
        """As for any `nn.Module`. Only checkpoints need this, and the next."""

    def load_state_dict(self, state_dict: Any) -> Any:
        """As for any `nn.Module`."""


class Conservative(Protocol):
    """Has an energy H(q; λ), and so a force conjugate to each control."""

    def conjugate(self, states: Tensor, controls: Tensor) -> Tensor:
        """The mean of β∂H/∂λ in each row of `states`, at `controls` and shaped like them."""


class Fluctuating(Conservative, Protocol):
    """Knows how much its conjugate forces fluctuate."""

    def fisher(self, states: Tensor, controls: Tensor) -> Tensor:
        """The covariance of β∂H/∂λ, `(rows, *batch, C, C)` for C controls."""


class Responsive(Protocol):
    """Knows, roughly, how one row of its protocol moves the next row of its state."""

    def invert_response(self, target: Tensor, trial: Tensor) -> Tensor:
        """What to add to the protocol so that, to first order, `trial` becomes `target`."""


class Parkable(Responsive, Protocol):
    """Is modelled as starting at `start`, but in a laboratory may wait at `protocol[0]` instead."""

    start: Tensor

    def inverse_step_gain(self, miss: Tensor) -> Tensor:
        """The part of row 0 of `invert_response` that makes up for a start that is `miss` short."""


class Differentiable(Protocol):
    """Can be run under autograd, which gives the exact gradient to compare with."""

    def simulate(self, protocol: Tensor) -> Tensor:
        """The trajectory under `protocol`. Stores nothing."""


class Observing(Protocol):
    """Takes a trial that was measured elsewhere."""

    def observe(self, measured: Any) -> Any:
        """Check `measured`, and store it in `trajectory`."""


class Steppable(Protocol):
    """Can be simulated one row at a time, and so under feedback."""

    def first_row(self) -> Tensor:
        """The state in which a trial starts. It may differ from call to call."""

    def next_row(self, state: Tensor, control: Tensor) -> Tensor:
        """The state that follows `state` once `control` has been held for one row."""


class Tracks(Protocol):
    """Defects through time; NaN once gone. A batch axis follows the time axis."""

    @property
    def position(self) -> Tensor:
        """`(rows, n, 2)`, as `(x, y)` in cells."""

    @property
    def charge(self) -> Tensor:
        """`(n,)`."""

    @property
    def orientation(self) -> Tensor:
        """`(rows, n)`; for a +½ defect, the angle of its tail."""

    @property
    def newborn(self) -> Tensor:
        """`(rows, 2)`: where a defect has just nucleated, or NaN."""


class Nematic(Protocol):
    """Has defects, on a periodic grid. Its protocol is an activity `(steps, ny, nx)`."""

    def track_defects(self, trajectory: Tensor, start: Any) -> Tracks:
        """The defects that begin nearest to `start` `(n, 2)`, or all of them for `None`."""


class Energetic(Nematic, Protocol):
    """A nematic that knows its free energy."""

    def free_energy(self, field: Tensor, kind: Any) -> Tensor:
        """The density `(..., ny, nx)` of `field` `(..., 3, ny, nx)`; `kind` is "bulk" or "full"."""


class Surveyed(Protocol):
    """A nematic that finds all the defects of one frame, for pictures."""

    def find_defects(self, field: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their positions `(n, 2)`, charges `(n,)` and orientations `(n,)`."""


Kind = TypeVar("Kind")


class Offer(Generic[Kind]):
    """Whether a system has all the `members` of a capability. True if it does."""

    def __init__(self, system: object, *members: str) -> None:
        self._system = system
        self.missing = [member for member in members if not hasattr(system, member)]

    def __bool__(self) -> bool:
        return not self.missing

    def __call__(self, purpose: str = "this rule") -> Kind:
        """The system, typed as the capability; or an error that names what it lacks."""
        if self.missing:
            raise TypeError(
                f"{type(self._system).__name__} has no {' and no '.join(self.missing)}, which "
                f"{purpose} reads; add that to the system, or let optimizer_for(system, target) "
                "choose the rule."
            )
        return cast(Kind, self._system)


class Traits:
    """All that a system offers, found once, when a rule is built.

    Beside the capabilities there are single members that a system may leave to a default.

    Attributes:
        interval: the time between rows, from `interval` or `dt`; else 1.
        batch_shape: the axes that follow time in a sweep; else none.
        batch: those of them along which the loss keeps the members apart.
        unknown: whether it is an apparatus that `needs_bounds`; else not.
        gaps: whether NaN in a trajectory marks a value that was not measured; else not.
        allow_gaps: tells the system that its rule can bridge such values; else does nothing.
        measured: gives whether the stored trial was measured, not simulated; else true.
        as_trajectory: gives a checked copy of a target; else `None`.
        distance: the loss of each row from `(target, trial)`; else `None`.
        mean: what to draw of a trajectory, and to measure noise on; else the trajectory.
        noisy_part: gives the means, or all of a trajectory, if noise on them would bias
            `invert_response`; else `None`.
        project: the allowed protocol nearest to a given one; else that one.
        smoothing_time: the least smoothing that the system's own noise needs at a target; else 0.
        largest_stable_lr: gives the limit for the paper's rule; else `None`.
        initial, friction: a nematic's first field and its material's friction; else `None`.
    """

    def __init__(self, system: Driven) -> None:
        def member(name: str, default: Any = None, of: object = system) -> Any:
            return getattr(of, name, default)

        if not isinstance(member("protocol"), Tensor):
            raise TypeError(
                f"system is a {type(system).__name__} with no protocol; give the system itself, "
                "whose `protocol` is an nn.Parameter, not its parameters. Wrap a function as "
                "Apparatus(play, BlackBox(steps, dt))."
            )
        self.system = system
        self.conservative = Offer[Conservative](system, "conjugate")
        force = "energy" if callable(member("energy")) and not self.conservative else "conjugate"
        self.fluctuating = Offer[Fluctuating](system, force, "fisher")
        self.responsive = Offer[Responsive](system, "invert_response")
        self.parkable = Offer[Parkable](system, "invert_response", "start", "inverse_step_gain")
        self.differentiable = Offer[Differentiable](system, "simulate")
        self.observing = Offer[Observing](system, "observe")
        self.steppable = Offer[Steppable](system, "first_row", "next_row")
        self.nematic = Offer[Nematic](system, "track_defects")
        self.energetic = Offer[Energetic](system, "free_energy", "track_defects")
        self.surveyed = Offer[Surveyed](system, "find_defects")
        if self.fluctuating.missing == ["conjugate"]:
            warnings.warn(
                f"{type(system).__name__} has fisher but no conjugate, so no rule can use it; "
                "add conjugate(states, controls).",
                stacklevel=2,
            )

        self.interval = float(member("interval", member("dt", 1.0)))
        self.batch_shape: tuple[int, ...] = tuple(member("batch_shape", ()))
        self.unknown = bool(member("needs_bounds", False))
        self.gaps = bool(member("gaps", False))
        self.allow_gaps: Callable[[], None] = member("allow_gaps", lambda: None)
        self.measured: Callable[[], bool] = lambda: bool(member("measured", True))
        self.as_trajectory: Callable[[Any], Tensor] | None = member("as_trajectory")
        self.distance: Callable[[Tensor, Tensor], Tensor] | None = member("distance")
        self.batch = self.batch_shape if self.distance else ()
        self.mean: Callable[[Tensor], Tensor] = member("mean", _same)
        self.noisy_part: Callable[[Tensor], Tensor | None] = member("noisy_part", lambda _: None)
        self.project: Callable[[Tensor], Tensor] = member("project", _same)
        self.constrained = self.project is not _same
        self.smoothing_time: Callable[[Tensor], float] = member("smoothing_time", lambda _: 0.0)
        self.largest_stable_lr: Callable[[], float] | None = member("largest_stable_lr")
        self.initial: Tensor | None = member("initial")
        self.friction: float | None = member("friction", of=member("material"))


def _same(rows: Tensor) -> Tensor:
    return rows
