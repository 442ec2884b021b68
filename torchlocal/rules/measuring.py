"""What a rule does with a trial that was measured: it checks it, and mends what it safely can."""

import functools
import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlocal.rules.backoff import BackingOff
from torchlocal.rules.response.signals import Array, bridged
from torchlocal.rules.response.storage import packed, unpacked
from torchlocal.rules.screening import Expectation, Recording, Screened, screen

FEW = 16  # controls or sensors; more are a field, which is not checked
LONGEST = 2_000_000  # values in a trial up to which earlier trials are kept
LOST = 0.5  # a trial with a greater share of gaps in one sensor is played again
MOST_WARNINGS = 3


class RecordingWarning(UserWarning):
    """A recording was mended, or looks like a mistake."""


class Measuring(BackingOff):
    """`BackingOff` that learns from `mended`: the trial with its glitches and gaps bridged.

    The checks work on the host, on arrays `(members, channels, rows)`.
    """

    trusting = False  # whether the caller has screened the stored trial itself

    def screen(
        self, recording: Tensor, earlier: Sequence[Tensor] = (), spare: int = 0, stride: int = 1
    ) -> list[Screened]:
        """What is wrong with `recording` as a trial of the protocol, for each member of a batch.

        Args:
            recording: a trajectory.
            earlier: protocols, beside the present one, that it might be a copy of.
            spare: the rows by which the recording went on after the protocol's end.
            stride: the rows from one true sample to the next, if it was interpolated.
        """
        played = [self._controls(one) for one in (self.system.protocol, *earlier)]
        last = unpacked(self.memory.get("last"))
        members = zip(self._recorded(recording), self._expected(played[0], last), strict=True)
        return [
            screen(
                Recording(raw, last[2][i] if last else None, spare, stride),
                self._wanted[i],
                [protocol[i] for protocol in played],
                expected,
            )
            for i, (raw, expected) in enumerate(members)
        ]

    @property
    def screened(self) -> list[Screened]:
        """`screen` of the stored trial. A simulation is taken as it is, and so is a field."""

        def find() -> list[Screened]:
            if self.trusting:
                return [Screened(member, []) for member in self._recorded(self.trial)]
            return self.screen(self.trial)

        return self._once("screened", find) if self._checks else []

    @property
    def mended(self) -> Tensor:
        def bridge() -> Tensor:
            measured = np.array([member.measured for member in self.screened])
            if not np.isnan(measured).any():
                return self.trial
            bridges = self._wanted + bridged(measured - self._wanted)
            return self._tensor(np.where(np.isnan(measured), bridges, measured), self.trial)

        return self._once("mended", bridge) if self._checks else self.trial

    @property
    def lost(self) -> bool:
        return any(member.missing > LOST for member in self.screened)

    def update(self, trial: Tensor) -> Tensor:
        return torch.zeros_like(self.system.protocol) if self.lost else self.proposal(trial)

    def proposal(self, trial: Tensor) -> Tensor:
        """The update, for a trial that is not lost."""
        return super().update(trial)

    def advance(self) -> None:
        for message in self._complaints()[:MOST_WARNINGS]:
            warnings.warn(message, RecordingWarning, stacklevel=5)
        last = None
        if self._checks and self.trial.numel() <= LONGEST:
            trials = self._host(self.mended), self._host(self.trial)
            last = packed([self._controls(self.system.protocol), *trials])
        if self.lost:
            self._spend()
            last = last and [*self.memory.get("last", [None, None])[:2], last[2]]
        else:
            self.learn()
        if last:
            self.memory["last"] = last

    def learn(self) -> None:
        """The second stage of a step, for a trial that is not lost."""
        super().advance()

    def step_limit(self) -> Tensor | None:
        limit = super().step_limit()
        if limit is not None or not any(member.mix_up for member in self.screened):
            return limit
        spans = [rows.amax(0) - rows.amin(0) for rows in (self.system.protocol, self.target)]
        if self.traits.parkable:  # its protocol has the unit of its target
            spans[0] = torch.maximum(*spans)
        return spans[0].where(spans[0] > 0, math.inf)

    def predict(self, controls: Array, before: Array) -> Array | None:
        """How the trial should change from the protocol `before` to `controls`, if known."""
        if not (self.traits.parkable and self.traits.differentiable):
            return None
        return self._simulated(controls) - self._simulated(before)

    def _expected(self, controls: Array, last: list[Array] | None) -> list[Expectation]:
        unknown = np.full(self._wanted.shape[1], np.inf)
        if last and last[0] is not None:
            change = self.predict(controls, last[0])
            if change is None:
                return [Expectation(one, unknown) for one in last[1]]
            pairs = zip(last[1], change, strict=True)
            return [Expectation(one + more, self._doubt * more.std(-1)) for one, more in pairs]
        if not (self.traits.parkable and self.traits.differentiable):
            starts = np.broadcast_to(self._wanted[..., :1], self._wanted.shape)
            return [Expectation(one, unknown) for one in starts]
        lag = 1 + float(self.traits.parkable().jolt(torch.ones_like(self.target[0])).max())
        return [Expectation(one, np.zeros(len(one)), lag) for one in self._simulated(controls)]

    def _simulated(self, controls: Array) -> Array:
        protocol = self._tensor(controls, self.system.protocol)
        return self._host(self.traits.differentiable().simulate(protocol))

    def _complaints(self) -> list[str]:
        if self.lost:
            return ["Most of this trial is missing or wrong, so the protocol stays; play it again."]
        return [
            f"Sensor {fault.sensor} {fault.words()}; {remedy}."
            for member in self.screened
            for faults, remedy in (
                ([member.mix_up] if member.mix_up else [], "check that before you play on"),
                (member.glitches, "that is treated as a gap"),
            )
            for fault in faults
        ]

    @property
    def _doubt(self) -> float:
        """By how many times its size the change that `predict` gives may be off."""
        return 2.5

    @property
    def _checks(self) -> bool:
        return self._few and self.traits.measured() and not self.system.protocol.is_meta

    @property
    def _few(self) -> bool:
        return max(self._channels) <= FEW and not self.traits.constrained

    @functools.cached_property
    def _batch(self) -> tuple[int, ...]:
        return self.traits.batch_shape if self.traits.distance else ()

    @property
    def _channels(self) -> tuple[int, int]:
        """The numbers of controls and of sensors."""
        members = math.prod(self._batch)
        return self.system.protocol[0].numel() // members, self.target[0].numel() // members

    @property
    def _wanted(self) -> Array:
        return self._once("wanted", lambda: self._host(self.target), self.target)

    def _host(self, rows: Tensor) -> Array:
        values = rows.detach().cpu().double().reshape(len(rows), math.prod(self._batch), -1)
        return np.ascontiguousarray(values.permute(1, 2, 0).numpy())

    def _recorded(self, rows: Tensor) -> Array:
        return self._host(rows.nan_to_num(math.nan, math.nan, math.nan))

    def _controls(self, protocol: Tensor) -> Array:
        """With the last row twice, so that it is as long as a trial."""
        return np.pad(self._host(protocol), ((0, 0), (0, 0), (0, 1)), "edge")

    def _tensor(self, values: Array, like: Tensor) -> Tensor:
        rows = torch.from_numpy(values[..., : len(like)]).permute(2, 0, 1).reshape(like.shape)
        return rows.to(like.dtype).contiguous().to(like.device)
