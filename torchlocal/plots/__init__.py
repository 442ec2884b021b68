"""Pictures of trials and of learning."""

from torchlocal.plots import nematic
from torchlocal.plots.generic import pictures

__all__ = ["nematic", "pictures"]
