"""The screen for a few channels over time, which knows what a fitted response expects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.control.response.state import FitState
from torchlocal.control.response.trials import WANDER_MARGIN
from torchlocal.control.screening import Expectation, Recording, Screened, find_faults
from torchlocal.control.screening.screen import LONGEST, LOST, PLAY_AGAIN, Checked, Screen
from torchlocal.core.records import record
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.members import controls_to_host, from_host, to_host
from torchlocal.numerics.signals import Array
from torchlocal.optim.interfaces import Traits

MOST_WARNINGS = 3
RECENT = 6  # protocols, of which one may have been played again by mistake
# The factor by which a predicted change may be off: for a model, that of a τ or a gain that is
# two to three times wrong; for a fit that has proved itself, its own size.
MODEL_ERROR, FIT_ERROR = 2.5, 1.0
UPLOAD = "the protocol stays, so upload it and play it again."


@record
class LastTrial:
    """On the host: the last `raw` recording; the last that was not lost, and its `controls`.

    If the raw one seemed `stale` and the next one does too, that is how the apparatus answers.
    """

    raw: Array
    controls: Array | None = None
    cleaned: Array | None = None
    stale: bool = False


@dataclass(frozen=True)
class TraceScreen(Screen):
    """For a few channels over time. `trusting` leaves the search for faults to the caller."""

    traits: Traits
    target: Tensor
    trusting: bool = False
    periodic: bool = False

    def __call__(
        self,
        state: LastTrial | None,
        fits: Sequence[FitState] | None,
        protocol: Tensor,
        recording: Tensor,
    ) -> Checked:
        raw = self._recorded(recording)
        wanted = self._wanted(raw)
        members = [Screened(one, []) for one in raw]
        if not self.trusting:
            members = self.faults(state, fits, [protocol], recording)
        cleaned, gaps = np.array([one.measured for one in members]), None
        if (missing := np.isnan(cleaned)).any():
            cleaned = np.where(missing, wanted + interpolated(cleaned - wanted), cleaned)
            recording, gaps = from_host(cleaned, recording), from_host(missing, recording) > 0
        slips = [x for one in members if (x := one.mix_up) and x.kind in ("stale", "noise")]
        lost = bool(slips) or any(one.missing > LOST for one in members)
        stale = any(slip.kind == "stale" for slip in slips)
        again = f"This recording {slips[0].words()}; {UPLOAD}" if stale else PLAY_AGAIN
        if lost:
            state = replace(state or LastTrial(raw), raw=raw, stale=stale)
        else:
            state = LastTrial(raw, controls_to_host(protocol, self.traits.batch), cleaned)
        return Checked(
            recording,
            state if recording.numel() <= LONGEST else None,
            gaps,
            lost,
            suspect=any(one.mix_up for one in members),
            warnings=[again] if lost else _warnings(members)[:MOST_WARNINGS],
            members=members,
        )

    def faults(
        self,
        state: LastTrial | None,
        fits: Sequence[FitState] | None,
        protocols: Sequence[Tensor],
        recording: Tensor,
        spare: int = 0,
        stride: int = 1,
    ) -> list[Screened]:
        played = np.stack([controls_to_host(one, self.traits.batch) for one in protocols], 1)
        wanted = self._wanted(self._recorded(recording))
        expected = self._expected(state, fits, played[:, 0], wanted)
        if self.periodic:  # a running waveform may lie far from where the apparatus rests
            spans = abs(wanted).max((1, 2)).tolist()
            expected = [replace(e, span=span) for e, span in zip(expected, spans, strict=True)]
        before = [None] * len(wanted) if state is None else list(state.raw)
        members = zip(self._recorded(recording), before, wanted, played, expected, strict=True)
        return [
            find_faults(Recording(raw, old, spare, stride, bool(self.traits.parkable)), y, u, e)
            for raw, old, y, u, e in members
        ]

    def _expected(
        self,
        last: LastTrial | None,
        fits: Sequence[FitState] | None,
        controls: Array,
        wanted: Array,
    ) -> list[Expectation]:
        """The last trial, changed as the fitted response or else a bead's model predicts."""
        unknown = np.full(wanted.shape[1], np.inf)
        modelled = self.traits.parkable and self.traits.differentiable
        if last is None or last.controls is None or last.cleaned is None:
            if not modelled:
                return [Expectation(np.broadcast_to(y[:, :1], y.shape), unknown) for y in wanted]
            ones = torch.ones_like(self.target[0])
            lag = 1 + float(self.traits.parkable().inverse_step_gain(ones).max())
            return [Expectation(y, np.zeros(len(y)), lag) for y in self._simulated(controls)]
        if fits is None:
            return [Expectation(y, unknown) for y in last.cleaned]
        responses = [response for fit in fits if (response := fit.unscaled)]
        if len(responses) != len(controls) and not modelled:
            return [Expectation(y, unknown) for y in last.cleaned]

        def answers(protocols: Array) -> Array:
            if len(responses) != len(controls):
                return self._simulated(protocols)
            return np.array([one(u) for one, u in zip(responses, protocols, strict=True)])

        error = FIT_ERROR if fits and all(fit.proven for fit in fits) else MODEL_ERROR
        now = answers(controls)
        pairs = zip(last.cleaned, now - answers(last.controls), strict=True)
        found = [Expectation(y + change, error * change.std(-1)) for y, change in pairs]
        # While probes go on, the fit may promise an answer that does not come.
        if len(fits) != 1 or last.stale or (fit := fits[0]).drifting or fit.action == "probe":
            return found
        recent = fit.trials[-RECENT:]
        earlier = {
            fit.latest + 1 - int(number): (y * fit.scale, (now - answers(u[None]))[0])
            for number, u, y in zip(recent.numbers, recent.controls, recent.measured, strict=True)
        }
        near, change = min(earlier.values(), key=lambda pair: pair[1].std())
        if 2 * error * change.std(-1).mean() < found[0].doubt.mean():  # an earlier one says more
            found = [Expectation(near + change, error * change.std(-1))]
        if fit.search.setbacks:  # a step that cancels a drift repeats the last trial too
            earlier = {}
        unfitted = max(fit.scatter, fit.fit.noise if fit.fit else 0) * fit.scale[:, 0]
        doubt = np.maximum(found[0].doubt, WANDER_MARGIN * unfitted)
        return [replace(found[0], doubt=doubt, earlier=earlier, scatter=fit.scatter * fit.scale)]

    def _wanted(self, raw: Array) -> Array:
        """The target, with straight lines for its free parts. A free start is as it was found."""
        wanted = to_host(self.target, self.traits.batch).copy()
        wanted[..., 0] = np.where(np.isnan(wanted[..., 0]), raw[..., 0], wanted[..., 0])
        return interpolated(wanted)

    def _simulated(self, controls: Array) -> Array:
        protocol = from_host(controls, self.traits.system.protocol)
        return to_host(self.traits.differentiable().simulate(protocol), self.traits.batch)

    def _recorded(self, rows: Tensor) -> Array:
        return to_host(rows.nan_to_num(np.nan, np.nan, np.nan), self.traits.batch)


def _warnings(members: list[Screened]) -> list[str]:
    return [
        f"Sensor {fault.sensor} {fault.words()}; {remedy}."
        for member in members
        for faults, remedy in (
            ([member.mix_up] if member.mix_up else [], "check that before you play on"),
            (member.glitches, "that is treated as a gap"),
        )
        for fault in faults
    ]
