"""Saving a run and going on with it."""

from torchlocal.training.checkpoint import CheckpointError, read, restore, save

__all__ = ["CheckpointError", "read", "restore", "save"]
