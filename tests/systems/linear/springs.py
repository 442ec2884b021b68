"""Random systems and protocols of linear forces."""

import torch

from systems import LinearForces


def stiffness(*shape):
    """Positive definite matrices `(*shape, shape[-1])`."""
    root = torch.randn(*shape, shape[-1])
    return root @ root.mT / shape[-1] + 0.5 * torch.eye(shape[-1])


def springs(size=2, steps=4, dt=0.3):
    return LinearForces(stiffness(size), steps, dt, 0.7, 1.6, rest=torch.randn(size))


def random_protocol(system):
    shape = system.mean(system.protocol).shape
    return system.pack(torch.randn(shape), stiffness(*shape))


def gaussian(system, rows):
    return torch.distributions.MultivariateNormal(*system.unpack(rows))


def energy(system, q, controls):
    rest, matrix = system.unpack(controls)
    return 0.5 * torch.einsum("...i,...ij,...j->...", q - rest, matrix, q - rest)
