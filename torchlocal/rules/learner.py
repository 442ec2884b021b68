"""What a learner is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from torchlocal.rules.limits import Limits
from torchlocal.rules.records import record
from torchlocal.rules.response.state import FitState

State = TypeVar("State")


@dataclass(frozen=True)
class Trial:
    """One trial, after the screen. Time comes first, then the axis of a batch if there is one.

    Attributes:
        protocol: what was played, `(steps, ...)`. It is a copy, which a state may keep.
        trajectory: what happened, `(steps + 1, ...)`, with its gaps interpolated.
        target: what should have happened, likewise.
        cost: how bad the trial is, `(*batch,)`: the mean of its loss over the rows.
        limits: what the next protocol must keep to. The rule enforces them; a learner may plan.
        gaps: where `trajectory` was not measured; `None` if it was everywhere.
        beats_best: whether `cost` is the least so far, `(*batch,)`; `None` in a first trial.
        after_feedback: whether feedback has changed the protocol since the learner's last trial.
    """

    protocol: Tensor
    trajectory: Tensor
    target: Tensor
    cost: Tensor
    limits: Limits
    gaps: Tensor | None = None
    beats_best: Tensor | None = None
    after_feedback: bool = False

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.cost.shape)


@record
class Proposal:
    """Play `start + lr · change` next.

    Attributes:
        start: the protocol that was played, or an earlier one to go back to.
        change: the full step from there; `None` for none.
        rejected: whether the learner went back because the trial was worse, for each member.
        probe: whether the step only tests the apparatus.
        failure: why learning cannot go on, if so.
        is_best: whether the trial is the best so far, if the learner knows better than its cost.
    """

    start: Tensor
    change: Tensor | None = None
    rejected: Tensor | bool = False
    probe: bool = False
    failure: str | None = None
    is_best: Tensor | None = None


@dataclass(frozen=True)
class Diagnosis:
    """Why one member's best trial is no closer to its target.

    Attributes:
        verdict, cause: one word, and a clause that says the same.
        noise_floor: the rms of what differs from trial to trial, in the sensors' units.
        quiet: whether the cause is too ordinary for a report.
        remark: a sentence that a report starts with.
    """

    verdict: str
    cause: str = ""
    noise_floor: float | None = None
    quiet: bool = False
    remark: str = ""


def in_words(found: list[Diagnosis], left: Callable[[int], str]) -> str:
    """A report on all members. `left` says how much error is left for one, and where."""
    sentences = list(dict.fromkeys(one.remark for one in found if one.remark))
    for member, one in enumerate(found):
        if one.cause and not one.quiet:
            which = f"Member {member}: " * (len(found) > 1)
            sentences.append(f"{which}{left(member)}: {one.cause}.")
    return " ".join(sentences)


class Learner(Generic[State]):
    """A way to learn from trials. It holds its settings, and all that it learns is in its state.

    A learner writes `update`. The other methods have defaults.
    """

    def update(self, state: State | None, trial: Trial) -> tuple[State, Proposal]:
        """The next state and the next protocol. `state` is `None` at first. Changes nothing."""
        raise NotImplementedError

    def diagnose(self, state: State, target: Tensor, limits: Limits) -> list[Diagnosis]:
        """For each member of the batch, if the learner can tell."""
        return []

    def fits(self, state: State) -> tuple[FitState, ...]:
        """For each member, its fitted response, from which the screen and feedback predict."""
        return ()

    def assesses(self, state: State | None) -> bool:
        """Whether `update` may say more of a trial than its cost. If not, it waits for a step."""
        return True
