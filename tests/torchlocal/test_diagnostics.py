import math

import pytest
import torch

from systems import Bead
from tests.cases.black_box import Heater
from torchlocal import ContrastiveDelta, diagnostics, optimizer_for


def test_the_exact_gradient_is_the_error_carried_back_through_the_response(float64):
    bead, target = Bead(30, 0.1, tau=0.5), torch.randn(31)
    optimizer, trial = ContrastiveDelta(bead, target, lr=1), bead()
    kept, lags = math.exp(-0.2), torch.arange(30)[:, None] - torch.arange(30)
    response = ((1 - kept) * kept**lags).tril()
    gradient = response.T @ -target[1:] / 31
    torch.testing.assert_close(diagnostics.exact_gradient(optimizer), gradient)
    cosine = torch.cosine_similarity(gradient, -target[1:], 0)
    assert diagnostics.gradient_angle(optimizer) == pytest.approx(math.degrees(cosine.acos()))
    assert bead.trajectory is trial
    assert bead.protocol.grad is None


def test_a_system_with_no_simulate_is_named():
    with pytest.raises(TypeError, match="no simulate"):
        diagnostics.exact_gradient(optimizer_for(Heater(), torch.zeros(13)))
