import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from systems import Apparatus, Membrane
from tests.systems.courses import COURSES, course
from torchlocal import ContrastiveDelta, optimizer_for, train

shapes = st.sampled_from([(2,), (7,), (8,), (1, 4), (4, 5), (5, 6)])
seeds, spacings = st.integers(0, 1000), st.sampled_from([0.5, 1.0, 3.0])


def energy(membrane, height, curvature):
    """The Helfrich energy over the volume of a cell, written from its definition."""
    h, squared_slope, laplacian = membrane.spacing, 0, 0
    for axis in range(height.ndim):
        ahead, behind = height.roll(-1, axis) - height, height - height.roll(1, axis)
        squared_slope = squared_slope + (ahead**2 + behind**2) / (2 * h**2)
        laplacian = laplacian + (ahead - behind) / h**2
    sigma, kappa = membrane.tension, membrane.rigidity
    stretching = (sigma / 2 + kappa * curvature**2 / 4) * squared_slope
    return (stretching + kappa / 2 * (laplacian - curvature) ** 2).sum()


def packet(dimensions, spacing, size=16):
    r = torch.arange(-size / 2, size / 2, spacing)
    squared = r**2 if dimensions == 1 else r**2 + 2 * r[:, None] ** 2
    return torch.exp(-squared / 18) * torch.cos(r / 2)


@pytest.mark.usefixtures("float64")
class TestEquations:
    @given(shapes, spacings, seeds)
    def test_velocity_and_conjugate_force_are_derivatives_of_the_energy(self, shape, spacing, seed):
        torch.manual_seed(seed)
        height, curvature = torch.randn(2, *shape)
        membrane = Membrane(shape, 1, 1e-10, spacing, 3.0, 2.0, 0.5, initial=height)
        by_height, by_curvature = torch.func.grad(energy, (1, 2))(membrane, height, curvature)
        velocity = membrane.simulate(curvature[None]).diff(dim=0)[0] / 1e-10
        assert_close(velocity, -0.5 * by_height, rtol=1e-4, atol=1e-4)
        assert_close(membrane.conjugate(height[None], curvature[None])[0], by_curvature)

    @pytest.mark.parametrize("dt", [1e-3, 0.1, 1e4])
    def test_a_weak_wave_relaxes_exactly_at_any_time_step(self, dt):
        y, x = torch.meshgrid(torch.arange(6), torch.arange(9), indexing="ij")
        wave = 1e-6 * torch.cos(2 * math.pi * (y / 6 - 2 * x / 9))
        k2 = sum((2 * math.sin(math.pi * f) / 0.5) ** 2 for f in (1 / 6, 2 / 9))
        heights = Membrane((6, 9), 3, dt, 0.5, 3.0, 2.0, 0.5).simulate([wave] * 3)
        relaxed = 1 - torch.exp(-0.5 * k2 * (3 + 2 * k2) * dt * torch.arange(4))
        expected = -2 / (3 + 2 * k2) * relaxed[:, None, None] * wave
        assert_close(heights, expected, rtol=1e-8, atol=1e-17)

    def test_the_nonlinear_part_converges_at_first_order(self):
        curvature, model = 1.5 * packet(1, 1.0), Membrane(16, 1, 1.0)

        def velocity(_, q):
            return -torch.func.grad(energy, 1)(model, torch.tensor(q), curvature).numpy()

        exact = solve_ivp(velocity, (0, 0.1), np.zeros(16), rtol=1e-7, atol=1e-9).y[:, -1]
        errors = [
            abs(Membrane(16, n, 0.1 / n).simulate([curvature] * n)[-1].numpy() - exact).max()
            for n in (100, 200)
        ]
        assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)
        assert errors[1] < 1e-3 * abs(exact).max()

    @given(shapes, seeds, st.sampled_from([1e-3, 1.0, 1e6]), st.sampled_from([0.0, 10.0]))
    def test_energy_falls_and_the_mean_stays_under_any_fixed_curvature(
        self, shape, seed, dt, sigma
    ):
        torch.manual_seed(seed)
        height, curvature = 5 * torch.randn(2, *shape)
        membrane = Membrane(shape, 6, dt, tension=sigma, initial=height)
        heights = membrane.simulate([curvature] * 6)
        energies = torch.stack([energy(membrane, row, curvature) for row in heights])
        assert energies.diff().max() <= 1e-12 * energies[0]
        assert_close(heights.flatten(1).mean(1), height.mean().expand(7))

    @pytest.mark.parametrize("amplitude", [0.0, 3.0])
    def test_gradient_matches_finite_differences(self, amplitude):
        protocol = (amplitude * torch.randn(3, 3, 4)).requires_grad_()
        assert torch.autograd.gradcheck(Membrane((3, 4), 3, 0.1).simulate, protocol)

    def test_a_batch_equals_its_members(self):
        initial, protocol = torch.randn(3, 3, 4), 2 * torch.randn(5, 3, 3, 4)
        together = Membrane((3, 4), 5, 0.1, initial=initial).simulate(protocol)
        for i, height in enumerate(initial):
            alone = Membrane((3, 4), 5, 0.1, initial=height).simulate(protocol[:, i])
            assert_close(together[:, i], alone)

    @pytest.mark.parametrize(("shape", "spacing"), [((8,), 1.0), ((7,), 0.5), ((4, 5), 1.0)])
    @pytest.mark.parametrize("factor", [0.98, 1.02])
    def test_the_papers_rule_diverges_just_above_the_limit(self, shape, spacing, factor):
        membrane = Membrane(shape, 1, 10.0, spacing)
        target = membrane.simulate(1e-4 * torch.randn(1, *shape))
        with warnings.catch_warnings(record=True, action="always") as caught:
            rule = ContrastiveDelta(membrane, target, factor * membrane.largest_stable_lr())
        loss = train(membrane, rule, 60).loss
        assert (loss[-1] > loss[-3]) == bool(caught) == (factor > 1)

    def test_inversion_is_local_in_time_and_limited_in_size(self):
        membrane, target = Membrane(16, 6, 0.01), torch.zeros(7, 16)
        target[3] = 1e6 * torch.cos(math.pi * torch.arange(16))
        peaks = membrane.invert_response(target, membrane()).abs().amax(1)
        assert_close(peaks, torch.tensor([0, 0, 1, 1, 0, 0]) * math.sqrt(2 * (1 + 4)))


@pytest.mark.filterwarnings("error")
def test_the_papers_rule_gives_the_reference_figure():
    r, t = torch.arange(200) - 100, 0.025 * torch.arange(200)[:, None]
    curvature = 0.1 * torch.exp(-(r**2) / 128) * torch.cos(r / 6) * torch.sin(math.pi * t / 5) ** 2
    membrane = Membrane(200, steps=200, dt=0.025)
    history = train(membrane, ContrastiveDelta(membrane, membrane.simulate(curvature), 0.25), 400)
    assert history.convergence[-1] == pytest.approx(0.16, abs=0.005)


@pytest.mark.parametrize("name", COURSES)
@pytest.mark.parametrize("spacing", [1.0, 0.5])
@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize(
    ("truth", "trials"), [({}, 8), ({"mobility": 0.6}, 12), ({"tension": 6, "rigidity": 14}, 12)]
)
def test_few_trials_suffice_even_with_a_wrong_model(truth, trials, dimensions, spacing, name):
    protocol = 0.5 * course(name, 32, dimensions) * packet(dimensions, spacing)
    settings = (protocol.shape[1:], 32, 0.05, spacing)
    apparatus = Apparatus(Membrane(*settings, **truth).simulate, Membrane(*settings))
    optimizer = optimizer_for(apparatus, apparatus.play(protocol))
    assert train(apparatus, optimizer, trials, tolerance=1e-6).trials_to(1e-6) is not None


def test_a_target_that_changes_the_mean_height_is_named_and_the_rest_is_learned():
    membrane, rise = Membrane(16, 10, 0.05), torch.linspace(0, 0.5, 11)[:, None]
    reachable = membrane.simulate(0.2 * course("ramp", 10, 1) * packet(1, 1.0))
    with pytest.warns(UserWarning, match=r"mean height of target .* 0.5 in row 10"):
        optimizer = optimizer_for(membrane, reachable + rise)
    history = train(membrane, optimizer, 8)
    assert_close(membrane(), reachable)
    assert history.loss[0] == pytest.approx(0.25 + reachable.abs().mean())
    assert "no protocol reaches" in history.report


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shape": (4, 4, 4)}, r"give n or \(ny, nx\)"),
        ({"shape": 1}, "at least two cells"),
        ({"shape": 4.5}, "shape is 4.5"),
        ({"shape": (10**6, 10**6)}, "GiB of memory"),
        ({"rigidity": 0}, "rigidity is 0"),
        ({"tension": -1}, "tension is -1"),
        ({"initial": torch.zeros(5)}, r"initial has shape \(5,\); give \(4,\)"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Membrane(**{"shape": 4, "steps": 2, "dt": 0.1} | settings)
