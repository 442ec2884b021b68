import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from systems._scan import decay_scan, matrix_scan


def loop(step, initial, steps):
    rows = [initial]
    for t in range(steps):
        rows.append(step(t, rows[-1]))
    return torch.stack(rows)


@pytest.mark.parametrize("steps", [1, 30, 31, 32, 63, 1055, 1100])
def test_decay_scan_equals_a_loop(float64, steps):
    rate = torch.tensor([0.0, 1e-9, 0.01, 3.0, torch.inf])[:, None]
    drive, initial = torch.randn(steps, 5, 2), torch.randn(5, 2)
    expected = loop(lambda t, x: torch.exp(-rate) * x + drive[t], initial, steps)
    torch.testing.assert_close(decay_scan(rate, drive, initial), expected)


@given(st.integers(1, 40))
def test_matrix_scan_equals_a_loop(steps):
    gain, drive = torch.randn(2, steps, 3, 2, 2, dtype=torch.float64) / 2
    initial = torch.randn(3, 2, 2, dtype=torch.float64)
    for act in (torch.matmul, lambda a, c: a @ c @ a.mT):
        expected = loop(lambda t, x, act=act: act(gain[t], x) + drive[t], initial, steps)
        torch.testing.assert_close(matrix_scan(gain, drive, initial, act), expected)


def test_decay_scan_has_the_right_gradient(float64):
    inputs = [torch.tensor(0.3), torch.randn(40), torch.tensor(1.0)]
    assert torch.autograd.gradcheck(decay_scan, [one.requires_grad_() for one in inputs])
