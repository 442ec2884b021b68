import torch

from systems import Bead, FokkerPlanck, Harmonic, Langevin, Morse
from tests.cases import Case
from torchlocal import ContrastiveDelta, optimizer_for

STEPS = 8
PATH = torch.linspace(0, 1, STEPS + 1) ** 2


def quartic(q, centre):
    return (q - centre) ** 4 / 4


def contrastive(system, lr=0.2, **options):
    return ContrastiveDelta(system, PATH, lr, **options)


def with_lead(system, **options):
    return contrastive(system, lead=0.05, normalize=True, smooth=0.1, **options)


def adaptive(system, **options):
    return optimizer_for(system, PATH, **options)


def bead():
    return Bead(STEPS, dt=0.2, tau=0.3)


def sweep():
    return Bead(STEPS, dt=0.2, tau=[0.1, 0.3, 0.5])


def morse():
    return FokkerPlanck(Morse(weak=0.5), (-5, 9, 29), STEPS, dt=0.2)


def plain_function():
    return FokkerPlanck(quartic, (-4, 5, 28), STEPS, dt=0.2)


def two_controls():
    return FokkerPlanck(Harmonic(stiffness=None), (-7, 8, 31), STEPS, dt=0.2, start=(0, 1))


def ensemble():
    return Langevin(Harmonic(), 100, STEPS, dt=0.2)


CASES = {
    "bead-contrastive": Case(bead, contrastive),
    "bead-adaptive": Case(bead, adaptive),
    "bead-sweep-adaptive": Case(sweep, adaptive),
    "morse-contrastive": Case(morse, contrastive),
    "morse-adaptive": Case(morse, adaptive),
    "quartic-contrastive": Case(plain_function, contrastive),
    "two-controls-lead": Case(two_controls, with_lead),
    "langevin-contrastive": Case(ensemble, contrastive, random=True),
    "langevin-adaptive": Case(ensemble, adaptive, random=True),
}
