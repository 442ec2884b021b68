"""What can be wrong with a recording, in words."""

from dataclasses import dataclass

import numpy as np

from torchlocal.rules.signals import Array

GLITCHES = {
    "wild": "is wild",
    "jumped": "jumps away, as if the tracker followed a neighbour,",
    "frozen": "does not change at all, as if the tracker had frozen,",
    "saturated": "stays at its extreme, as if the sensor were saturated,",
}
MIX_UPS = {
    "copy": "equals the protocol, so it is no measurement",
    "origin": "lies {size} from where it should, from its first row on, as if from another origin",
    "reversed": "moves against what is expected, as if its axis were reversed",
    "scaled": "moves {size} times as far as expected, as if it were in another unit",
    "still": "hardly moves, as if the control had been off or this were another column",
    "exchanged": "moves as another sensor should, as if two axes were exchanged",
    "early": "lags by {size}, as if the recording had started before the protocol",
    "late": "leads by {size}, as if the recording had started after the protocol",
}


@dataclass(frozen=True)
class Fault:
    """A `kind` of fault of one `sensor`: a glitch in `rows`, or a mix-up of some `size`.

    The size is an offset in the sensor's unit, a factor, or a shift in rows.
    """

    kind: str
    sensor: int
    rows: range = range(0)
    size: float = 0.0

    def words(self, place: str = "", size: str = "") -> str:
        """What the recording does. `place` and `size` replace row numbers and a bare number."""
        if self.kind in MIX_UPS:
            unit = " rows" * (self.kind in ("early", "late"))
            return MIX_UPS[self.kind].format(size=size or f"{abs(self.size):.3g}{unit}")
        first, last = self.rows[0], self.rows[-1]
        rows = f"in row {first}" if first == last else f"in rows {first} to {last}"
        return f"{GLITCHES[self.kind]} {place or rows}"


@dataclass(frozen=True)
class Screened:
    """A recording with NaN in place of its `glitches`, and the `mix_up` that it looks like."""

    measured: Array
    glitches: list[Fault]
    mix_up: Fault | None = None

    @property
    def missing(self) -> float:
        """The share of gaps in the sensor that has most."""
        return float(np.isnan(self.measured).mean(-1).max())
