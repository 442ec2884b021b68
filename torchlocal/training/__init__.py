"""The loop around the trials: `train`, its report, checkpoints and monitoring."""

from torchlocal.training.loop import train as train
