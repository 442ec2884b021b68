"""A strip of material under a projector that is out of register."""

from functools import partial

import torch

from systems import Sheet
from tests.cases import Case
from torchlocal import optimizer_for

strip = partial(Sheet, (1, 64), 24, controls=(1, 48), drift=(0, 0.3), shift=(0, 2), blur=0.5)


def glow(system, **options):
    wanted = strip().simulate(torch.linspace(0, 3, 48).sin().expand(24, 1, 48))
    return optimizer_for(system, wanted, **{"bounds": (-2, 2)} | options)


CASES = {"sheet": Case(strip, glow, needs_values=True)}
