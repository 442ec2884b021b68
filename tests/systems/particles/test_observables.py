import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from systems import kl_divergence

Q = torch.linspace(-9, 9, 181, dtype=torch.float64)


def gaussian(mean):
    return (-0.5 * (Q - mean) ** 2).softmax(-1).float()


@given(st.integers(2, 30), st.floats(0.01, 8))
def test_it_equals_scipys(cells, roughness):
    p, q = (roughness * torch.randn(2, cells, dtype=torch.float64)).softmax(-1)
    assert kl_divergence(p, q).item() == pytest.approx(entropy(p, q), rel=1e-7)


@pytest.mark.parametrize("shift", [1e-5, 1e-3, 3.0])
def test_float32_resolves_the_smallest_shifts(shift):
    assert kl_divergence(gaussian(0), gaussian(shift)).item() == pytest.approx(
        shift**2 / 2, 0.01, 0
    )


def test_empty_cells_give_a_finite_value_and_gradient():
    trial = torch.tensor([0.0, 1.0, 0.0], requires_grad=True)
    divergence = kl_divergence([1, 0, 0], trial)
    divergence.backward()
    assert 50 < divergence < 100
    assert trial.grad.isfinite().all()


def test_negative_probabilities_and_different_cells_are_refused():
    with pytest.raises(ValueError, match="trial holds -1"):
        kl_divergence([0.5, 0.5], [2, -1])
    with pytest.raises(ValueError, match="same cells"):
        kl_divergence([1.0], [0.5, 0.5])
