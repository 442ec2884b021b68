"""Pictures of trials and of learning."""

from torchlocal.plots import field, nematic
from torchlocal.plots.generic import pictures

__all__ = ["field", "nematic", "pictures"]
