import math
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from systems import Bead, DoubleWell, FokkerPlanck, Harmonic, Morse

GRID = (-7, 8, 151)


@pytest.mark.parametrize("potential", [Harmonic(2.0), Morse(weak=0.5), DoubleWell()], ids=str)
def test_it_settles_in_the_boltzmann_distribution(float64, potential):
    system = FokkerPlanck(potential, GRID, steps=30, dt=1e3, beta=1.5)
    weights = torch.exp(-1.5 * potential(system.grid, torch.tensor(0.8)))
    assert_close(system.simulate([0.8] * 30)[-1], weights / weights.sum(), rtol=1e-8, atol=1e-14)


def test_a_lagging_gaussian_has_the_exact_mean_and_variance(float64):
    system = FokkerPlanck(Harmonic(None), (-5, 6, 551), 20, 0.05, 0.5, 2, (0, 1), substeps=100)
    trajectory = system.simulate([[1.5, 4.0]] * 20)
    decay = torch.exp(-0.5 * 4 * 0.05 * torch.arange(21))
    assert_close(system.mean(trajectory), 1.5 * (1 - decay), rtol=0, atol=2e-3)
    assert_close(system.variance(trajectory), (1 + 3 * decay**2) / 8, rtol=0, atol=2e-3)


def test_it_agrees_with_the_bead_on_a_moving_trap():
    protocol = torch.sin(torch.linspace(0, 6, 60))
    density = FokkerPlanck(Harmonic(2.0), GRID, 60, 0.05, mobility=1.5, beta=0.7, substeps=50)
    bead = Bead(60, 0.05, tau=1 / 3, stiffness=2.0, beta=0.7)
    trial, means = density.simulate(protocol), bead.simulate(protocol)
    for ours, theirs in [
        (density.mean(trial), means),
        (density.work(protocol), bead.work(protocol)),
        (density.dissipated_work(protocol, trial), bead.dissipated_work(protocol)),
        (density.lag(protocol), bead.lag(protocol)),
        (density.distance(density(), trial), bead.distance(bead(), means)),
        (density.conjugate(trial[1:], protocol), bead.conjugate(means[1:], protocol)),
        (density.fisher(trial[1:], protocol), bead.fisher(means[1:], protocol)),
        (density.friction(protocol), bead.friction(protocol)),
    ]:
        assert_close(ours, theirs, rtol=5e-3, atol=5e-3)


def final_mean(cells, substeps):
    system = FokkerPlanck(Harmonic(), (-8, 9, cells), 1, dt=1.0, substeps=substeps)
    return system.mean(system.simulate([1.0]))[-1].item()


def test_it_is_of_second_order_in_space(float64):
    coarse, fine = (abs(final_mean(cells, 1000) - (1 - math.exp(-1))) for cells in (35, 69))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("potential", [Harmonic(), Morse(weak=0.5), DoubleWell(1.0)], ids=str)
def test_it_is_of_second_order_in_time_far_beyond_an_explicit_step(float64, potential):
    def final(substeps):
        system = FokkerPlanck(potential, (-7, 8, 2001), 4, 0.25, substeps=substeps)
        return system.simulate([0.5, 1.0, -0.5, 0.3])[-1]

    coarse, middle, fine = map(final, (64, 128, 256))
    ratio = (coarse - middle).abs().sum() / (middle - fine).abs().sum()
    assert math.log2(ratio) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("dt", [0.1, 1, 3, 10, 100])
def test_one_long_step_relaxes_within_five_percent(dt):
    system = FokkerPlanck(Harmonic(), GRID, 1, dt)
    mean = system.mean(system.simulate([1.0]))[-1]
    assert mean == pytest.approx(1 - math.exp(-dt), abs=0.05)


@pytest.mark.parametrize(("dt", "substeps"), [(0.02, 1), (0.3, 1), (0.3, 4), (5.0, 2)])
def test_the_inverse_response_undoes_the_very_step_that_is_simulated(float64, dt, substeps):
    system = FokkerPlanck(Morse(weak=0.5), GRID, 8, dt, substeps=substeps)
    protocol = torch.rand(8)
    change = system.invert_response(system.simulate(protocol), system())
    assert_close(change, protocol, rtol=0, atol=1e-5)


@pytest.mark.parametrize("differentiable", [False, True])
@given(dt=st.floats(1e-6, 1e6), violence=st.floats(0, 100))
def test_any_protocol_leaves_it_positive_and_normalised(differentiable, dt, violence):
    system = FokkerPlanck(Morse(), (-6, 16, 45), 5, dt, walls=True)
    protocol = (violence * torch.randn(5)).requires_grad_(differentiable)
    trajectory = system.simulate(protocol)
    assert (trajectory >= 0).all()
    assert_close(trajectory.sum(-1), torch.ones(6))
    assert system.invert_response(trajectory.detach(), system()).isfinite().all()
    if differentiable:
        system.distance(system(), trajectory).sum().backward()
        assert protocol.grad.isfinite().all()


def test_the_gradient_through_time_is_right(float64):
    system = FokkerPlanck(Morse(weak=0.5), (-4, 7, 12), 3, 0.2, substeps=2)
    assert torch.autograd.gradcheck(system.simulate, torch.randn(3).requires_grad_())


def test_an_infinite_wall_holds():
    def box(q, force):
        return torch.where(q.abs() < 1, -force * q, torch.inf)

    system = FokkerPlanck(box, (-2, 2, 40), 10, 0.1)
    target = system.simulate(torch.full((10,), 3.0))
    assert target[:, system.grid.abs() > 1].sum() == 0
    assert_close(
        system.invert_response(target, system()), torch.full((10,), 3.0), atol=0.01, rtol=0
    )


def test_a_batch_equals_its_members():
    constants, protocol = [(0.5, 2.0), (3.0, 1.0)], torch.rand(300, 2)
    batch = FokkerPlanck(Morse(weak=0.5), GRID, 300, 0.01, *zip(*constants, strict=True))
    together = batch.simulate(protocol)
    for member, (mobility, beta) in enumerate(constants):
        alone = FokkerPlanck(Morse(weak=0.5), GRID, 300, 0.01, mobility, beta)
        assert_close(together[:, member], alone.simulate(protocol[:, member]))


def test_fisher_and_friction_of_a_trap_with_two_controls(float64):
    k, mobility, beta = 2.0, 0.5, 3.0
    system = FokkerPlanck(Harmonic(None), (-4, 5, 901), 1, 0.1, mobility, beta, start=(0, 1))
    controls = torch.tensor([[0.5, k]])
    fisher = torch.tensor([beta * k, 1 / (2 * k**2)]).diag()
    friction = torch.tensor([1 / mobility, 1 / (4 * beta * mobility * k**3)]).diag()
    assert_close(system.fisher(system.equilibrium(controls), controls)[0], fisher)
    assert_close(system.friction(controls)[0], friction, rtol=1e-3, atol=1e-9)


def test_slow_driving_dissipates_as_the_friction_tensor_says(float64):
    system = FokkerPlanck(DoubleWell(2.0), (-2.5, 2.5, 101), 4000, 0.1, substeps=20)
    protocol = torch.linspace(0, math.pi, 4000).cos().neg() + 1
    speed = protocol.diff() / system.dt
    predicted = (system.friction(protocol[1:])[:, 0, 0] * speed**2).sum() * system.dt
    assert system.dissipated_work(protocol)[-1] == pytest.approx(predicted.item(), rel=0.02)


@given(st.floats(0.01, 3))
def test_dissipation_bounds_the_lag(dt):
    system = FokkerPlanck(DoubleWell(), (-3, 3, 41), 12, dt, beta=0.8).double()
    protocol = 3 * torch.randn(12)
    assert (0.8 * system.dissipated_work(protocol) >= system.lag(protocol) - 1e-6).all()


def test_the_edge_of_the_grid_warns_unless_it_is_a_wall(recwarn):
    FokkerPlanck(Harmonic(), GRID, 5, 1.0).simulate([2.0] * 5)
    FokkerPlanck(Harmonic(), GRID, 5, 1.0, walls=True).simulate([7.0] * 5)
    assert not recwarn
    with pytest.warns(UserWarning, match="edge of the grid"):
        FokkerPlanck(Harmonic(), GRID, 5, 1.0).simulate([7.0] * 5)


@pytest.mark.parametrize("beta", [1.0, [1.0, 1.0]])
def test_densities_counts_samples_and_means_are_read_alike(beta):
    system, means = FokkerPlanck(Harmonic(), GRID, 2, 0.1, beta=beta), torch.tensor([0, 0.33, 1])
    density = torch.exp(-0.5 * (system.grid - means[:, None]) ** 2)
    expected = system.as_trajectory(density / density.sum(1, keepdim=True))
    samples = means[:, None] + torch.special.ndtri((torch.arange(20_000) + 0.5) / 20_000)
    for form in (500 * density.double().numpy(), samples, means.tolist()):
        assert_close(system.as_trajectory(form), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (torch.full((2, 151), 1 / 151), r"expected \(3, 151\).*one more"),
        (torch.full((3, 150), 1 / 150), r"expected \(3, 151\)"),
        (torch.linspace(-1, 1, 151).expand(3, -1), "row 0 is no density.*histogram"),
        (torch.zeros(3, 151), "no density"),
        ([0, 1, 20], "position 20 in row 2, outside the grid"),
        ([0, 1, math.nan], "NaN or infinity"),
        (1.0, "expected"),
        ([], "expected"),
    ],
)
def test_a_bad_target_is_refused(target, message):
    with pytest.raises(ValueError, match=message):
        FokkerPlanck(Harmonic(), GRID, 2, 0.1).as_trajectory(target)


@pytest.mark.parametrize("grid", [[0, 1, 3], [2, 1, 0], [1, 1, 1], (0, 1, 2), 50, torch.ones(3, 3)])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises(ValueError, match="grid has"):
        FokkerPlanck(Harmonic(), grid, 2, 0.1)


def test_a_control_under_which_the_potential_is_undefined_is_reported():
    system = FokkerPlanck(lambda q, k: k.sqrt() * q**2, GRID, 3, 0.1, start=1.0)
    with pytest.raises(FloatingPointError, match=r"row 2.*NaN"):
        system.simulate([1.0, -1.0, 1.0])


@pytest.mark.parametrize("shape", [(5,), (5, 7)])
def test_short_means_and_samples_are_refused_in_the_shape_given(shape):
    with pytest.raises(ValueError, match=re.escape(f"has shape {shape}") + ".*one more row"):
        FokkerPlanck(Harmonic(), GRID, steps=5, dt=0.1).as_trajectory(torch.zeros(shape))


def test_a_grid_beyond_memory_is_refused_before_it_is_made():
    with pytest.raises(ValueError, match="fewer cells"):
        FokkerPlanck(Harmonic(), (-1, 1, 10**13), steps=5, dt=0.1)
