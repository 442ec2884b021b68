"""What a rule finds in a user's own module, and how often it asks."""

import pytest
import torch

from systems import Bead
from tests.cases.black_box import Heater
from torchlocal import ContrastiveDelta, FreeEnergyRule, optimizer_for, train

TARGET = torch.linspace(0, 1, 13)


def heater_with(*members):
    return type("Half", (Heater,), dict.fromkeys(members, lambda *_: None))()


def test_half_a_capability_is_told_the_other_half():
    with pytest.raises(TypeError, match="Half has no fisher, which normalize=True reads"):
        ContrastiveDelta(heater_with("conjugate"), TARGET, 0.1, normalize=True)
    with pytest.raises(TypeError, match="Half has no free_energy, which FreeEnergyRule"):
        FreeEnergyRule(heater_with("track_defects"), TARGET, 0.1)
    with pytest.warns(UserWarning, match="Half has fisher but no conjugate"):
        optimizer_for(heater_with("fisher"), TARGET)


def test_the_loss_of_a_trial_is_computed_once():
    class Counting(Bead):
        calls = 0

        def distance(self, target, trial):
            self.calls += 1
            return super().distance(target, trial)

    bead = Counting(12, 0.1, 0.2)
    train(bead, optimizer_for(bead, TARGET, lr=0.5), 4)
    assert bead.calls == 5 + 1  # and once for the best trial, on which the run ends
