"""Pictures of trials and of learning."""

from torchlocal.plots.generic import pictures

__all__ = ["pictures"]
