import math

import numpy as np
import pytest
import torch
from scipy import integrate

from systems import Sheet
from torchlocal import FieldRule, optimizer_for

pytestmark = pytest.mark.usefixtures("float64")
Y, X = np.mgrid[:40, :48]


def bell(y, x, variance):
    return np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * variance)) / variance


def test_a_steady_spot_spreads_as_the_heat_kernel_says():
    sheet = Sheet((40, 48), 4, 0.5, tau=3, diffusion=0.7, drift=(1, -2), shift=(-2, 3), blur=1)

    def lit_before(age):
        return math.exp(-age / 3) / 3 * bell(18 + age, 27 - 2 * age, 4 + 1 + 1.4 * age)

    expected = integrate.quad_vec(lit_before, 0, 2)[0]
    assert sheet.simulate([bell(20, 24, 4)] * 4)[-1].numpy() == pytest.approx(expected, abs=1e-8)


def test_a_lamp_lands_where_the_optics_put_it():
    sheet = Sheet((40, 48), 1, 99.0, (20, 24), diffusion=0, turn=0.5, zoom=0.8, shift=(1, -2))
    lamp = np.zeros((1, 20, 24))
    lamp[0, 6, 17] = 1
    seen = sheet.simulate(lamp)[1].numpy()
    place = 23.5 - 2 + 20.5j + 2 * 0.8 * np.exp(0.5j) * (17 - 11.5 + 1j * (6 - 9.5))
    assert ((X + 1j * Y) * seen).sum() / seen.sum() == pytest.approx(place, abs=0.05)


def test_it_is_differentiable_and_gets_the_rule_for_fields():
    small = Sheet((4, 5), 3, controls=(3, 3), drift=(0.2, 0.1), turn=0.3)
    assert torch.autograd.gradcheck(small.simulate, torch.rand(3, 3, 3, requires_grad=True))
    assert type(optimizer_for(Sheet((12, 12), 20), torch.ones(21, 12, 12))) is FieldRule


@pytest.mark.parametrize("bad", [{"controls": 8}, {"drift": (1, math.nan)}, {"zoom": 0}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Sheet((8, 8), 2, **bad)
