"""Two coupled springs whose rest positions and stiffness are both learned."""

from systems import LinearForces
from tests.cases import Case
from torchlocal import ContrastiveDelta, optimizer_for


def springs():
    return LinearForces([[2.0, 0.5], [0.5, 1.0]], steps=4, dt=0.3)


def target():
    system = springs()
    return system.simulate(system.pack([0.5, -0.3], [[[1.5, -0.2], [-0.2, 2.0]]] * 4))


def paper(system, lr=0.2, **options):
    return ContrastiveDelta(system, target(), lr, **options)


def adaptive(system, **options):
    return optimizer_for(system, target(), **options)


CASES = {"linear": Case(springs, paper), "linear-adaptive": Case(springs, adaptive)}
