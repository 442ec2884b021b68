"""Checks of a recording before a rule learns from it. NumPy, with shapes `(sensors, rows)`.

`glitches` finds stretches that a recording shows to be wrong by itself; they become gaps.
`mix_up` finds a whole recording that is not what it is taken for; only the user can settle that.
"""

from torchlocal.rules.screening.faults import Fault, Screened
from torchlocal.rules.screening.glitches import glitches
from torchlocal.rules.screening.mixups import Expectation, mix_up

__all__ = ["Expectation", "Fault", "Screened", "glitches", "mix_up"]
