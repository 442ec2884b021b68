import torch

from systems import ActiveNematic, BlackBox, defect_pair, tweezers
from tests.cases import Case
from torchlocal import DefectRule, FreeEnergyRule

PATH = [(5.5, 8.5 + 0.2 * row) for row in range(4)]


def nematic():
    return ActiveNematic(defect_pair((16, 24), (17.5, 8.5), (5.5, 8.5)), steps=3, substeps=2)


def free_energy_rule(system, lr=100.0, **options):
    target = system.simulate(tweezers((16, 24), [(5.5, 11.0)] * 3))
    return FreeEnergyRule(system, target, lr, window=(0.0, 5.0), **options)


def measure(box):
    drift = box.protocol.detach()[:, 10, 5].cumsum(0)
    y = 8.5 + 0.1 * torch.cat([drift.new_zeros(1), drift])
    x = y.new_tensor([5.5, torch.nan, 5.5, 5.5])
    box.observe(torch.stack([x, y], 1))


CASES = {
    "nematic-free-energy": Case(nematic, free_energy_rule),
    "nematic-defect": Case(
        nematic, lambda system, **options: DefectRule(system, PATH, bounds=(0, 12), **options)
    ),
    "measured-defect": Case(
        lambda: BlackBox(3, 25.0, (16, 24), (2,), gaps=True),
        lambda system, **options: DefectRule(system, PATH, **options),
        measure,
    ),
}
