"""How a local update compares with the exact gradient through time."""

from torchlocal.core.angles import angle
from torchlocal.training.diagnostics import exact_gradient, gradient_angle

__all__ = ["angle", "exact_gradient", "gradient_angle"]
