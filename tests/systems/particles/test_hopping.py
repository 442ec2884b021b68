import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from systems.particles import hopping


def generator(hops):
    right, left = hops
    gains = torch.diag_embed(right, -1) + torch.diag_embed(left, 1)
    return gains - torch.diag_embed(gains.sum(-2))


@pytest.mark.parametrize("march", [hopping.march, hopping.march_banded, hopping.march_dense])
@given(cells=st.integers(3, 20), substeps=st.integers(1, 3), free=st.floats(1e-3, 1e3))
def test_every_path_extrapolates_the_implicit_steps(march, cells, substeps, free):
    hops = hopping.hop_rates(3 * torch.randn(4, 2, cells, dtype=torch.float64), free)
    rows = [torch.randn(2, cells, dtype=torch.float64).softmax(-1)]
    for rates in generator(hops):
        fine, coarse = (
            (torch.eye(cells) - rates / n).matrix_power(-n * substeps) @ rows[-1][..., None]
            for n in (2, 1)
        )
        density = (2 * fine - coarse).maximum(fine / 2)[..., 0]
        rows.append(density / density.sum(-1, keepdim=True))
    assert_close(march(hops, rows[0], substeps), torch.stack(rows))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_paths_agree_between_the_highest_walls_and_over_many_rows(dtype):
    highest = torch.finfo(dtype).max ** 0.5
    energy = (highest ** torch.rand(300, 23, dtype=dtype)) * (torch.rand(300, 23) < 0.7)
    hops, initial = hopping.hop_rates(energy, 1e3), torch.full((23,), 1 / 23, dtype=dtype)
    for march in (hopping.march_banded, hopping.march_dense):
        assert_close(march(hops, initial, 1), hopping.march(hops, initial, 1))


def test_expectation_is_the_adjoint_of_the_step(float64):
    hops, values = hopping.hop_rates(torch.randn(11), 2.0), torch.randn(11)
    expected = torch.linalg.solve(torch.eye(11) - generator(hops).T, values)
    assert_close(hopping.expect(hopping.factorise(hops), values), expected)


def test_the_flux_is_what_a_step_moves_across_each_face(float64):
    energy = torch.randn(9)
    hops = hopping.hop_rates(energy, 2.0)
    before = torch.randn(9).softmax(0)
    after = torch.linalg.solve(torch.eye(9) - generator(hops), before)
    assert_close(hopping.flux(hops, after), (before - after).cumsum(0)[:-1])
    assert_close(hopping.flux(hops, (-energy).softmax(0)), torch.zeros(8))


def test_threads_change_nothing():
    hops, initial = hopping.hop_rates(torch.randn(6, 5, 30), 1.0), torch.full((5, 30), 1 / 30)
    alone = hopping.march(hops, initial, 1)
    torch.set_num_threads(2)
    try:
        assert torch.equal(hopping.march(hops, initial, 1), alone)
    finally:
        torch.set_num_threads(1)


def test_rates_and_their_gradient_survive_any_rise():
    rises = torch.tensor([0, 1e-30, 1e-3, 5, 39, 41, 100, 1e19])
    energy = torch.stack([0 * rises, rises], -1).requires_grad_()
    right, left = hopping.hop_rates(energy, 1.0)
    assert_close(right[:5, 0], (left[:, 0] * torch.exp(-rises))[:5], rtol=1e-5, atol=0)
    (gradient,) = torch.autograd.grad(right.sum(), energy)
    assert gradient.isfinite().all()
    assert gradient[:3, 1].tolist() == pytest.approx([-0.5] * 3, abs=1e-3)


@pytest.mark.parametrize("march", [hopping.march, hopping.march_banded, hopping.march_dense])
@pytest.mark.parametrize("differentiable", [False, True])  # which sends `march` past its kernel
def test_a_cloud_drifts_down_a_slope_at_the_speed_of_the_force(march, differentiable, float64):
    cells, slope, free = torch.arange(101.0), 0.3, 0.5
    energy = (slope * cells.expand(4, -1)).requires_grad_(differentiable)
    hops = hopping.hop_rates(energy, free)
    means = march(hops, (-(((cells - 50) / 9) ** 2)).softmax(0), 2) @ cells
    assert_close(means, 50 - slope * free * 2 * torch.arange(5.0))
