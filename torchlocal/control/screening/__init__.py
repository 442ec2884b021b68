"""Checks of a recording before a rule learns from it. NumPy, with shapes `(sensors, rows)`.

`glitches` finds stretches that a recording shows to be wrong by itself; they become gaps.
`mix_up` finds a whole recording that is not what it is taken for; only the user can settle that.
A threshold in this folder that gives no derivation is empirical, and
`tests/torchlocal/test_screening.py` shows what a change of it costs.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchlocal.control.screening.faults import Fault, Screened
from torchlocal.control.screening.glitches import glitches
from torchlocal.control.screening.mixups import Expectation, copy, mix_up, stale
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array

__all__ = ["Expectation", "Fault", "Recording", "Screened", "find_faults", "glitches"]


@dataclass(frozen=True)
class Recording:
    """What was `measured`, and what had been the time `before`.

    Attributes:
        spare: the rows by which the recording went on after the protocol's end.
        stride: the rows from one true sample to the next, if it was interpolated.
        tracked: whether it comes from a tracker of particles.
    """

    measured: Array
    before: Array | None = None
    spare: int = 0
    stride: int = 1
    tracked: bool = True


def find_faults(
    recording: Recording, target: Array, protocols: Array, expected: Expectation
) -> Screened:
    """All checks. The first of `protocols` was played, and the others are earlier ones."""
    raw, usual, stride = recording.measured, expected.measured, recording.stride
    if copied := copy(raw, protocols, usual):
        return Screened(raw, [], copied)

    def judged(found: list[Fault]) -> Screened:
        clean = raw.copy() if found else raw
        for fault in found:
            clean[fault.sensor, fault.rows.start : fault.rows.stop] = np.nan
        whole = usual + interpolated(clean - usual) if np.isnan(clean).any() else clean
        slip = stale(whole, expected) or mix_up(whole, target, expected, recording.spare)
        return Screened(clean, found, slip)

    before = None if recording.before is None else recording.before[:, ::stride]
    measured, wanted, played, likely = (x[:, ::stride] for x in (raw, target, protocols[0], usual))
    predicted = bool(np.isfinite(expected.doubt).all())
    found = glitches(
        measured, wanted, played, likely, before, recording.tracked, predicted
    ).glitches
    found = [replace(fault, rows=_spread(fault.rows, stride, raw.shape[-1])) for fault in found]
    if recording.before is not None and np.isinf(expected.doubt).all():
        found = [fault for fault in found if fault.kind != "jumped"]  # a probe can cause anything
    # A step at the wrong time, or the wrong way, looks like a jump of the tracker.
    whole = judged([fault for fault in found if fault.kind != "jumped"])
    explained = whole.mix_up and whole.mix_up.kind != "origin"
    return whole if explained or whole.glitches == found else judged(found)


def _spread(samples: range, stride: int, rows: int) -> range:
    """The rows that are interpolated from `samples`."""
    return range(max((samples.start - 1) * stride + 1, 0), min(samples.stop * stride, rows))
