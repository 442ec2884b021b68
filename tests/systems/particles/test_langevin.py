import copy
import math

import pytest
import torch
from torch.testing import assert_close

from systems import Bead, DoubleWell, FokkerPlanck, Harmonic, Langevin, Morse


def test_it_agrees_with_the_bead_on_a_moving_trap():
    protocol, particles = torch.sin(torch.linspace(0, 6, 60)), 20_000
    ensemble = Langevin(Harmonic(2.0), particles, 60, 0.05, mobility=1.5, beta=0.5, seed=1)
    bead = Bead(60, 0.05, tau=1 / 3, stiffness=2.0, beta=0.5)
    trial, means = ensemble.simulate(protocol), bead.simulate(protocol)
    for ours, theirs in [
        (ensemble.mean(trial), means),
        (ensemble.variance(trial), torch.ones(61)),
        (ensemble.work(protocol), bead.work(protocol)),
        (ensemble.distance(ensemble(), trial), bead.distance(bead(), means)),
        (ensemble.conjugate(trial[1:], protocol), bead.conjugate(means[1:], protocol)),
        (ensemble.fisher(trial[1:], protocol), bead.fisher(means[1:], protocol)),
    ]:
        assert_close(ours, theirs, rtol=0, atol=6 / math.sqrt(particles))


@pytest.mark.parametrize(
    ("potential", "start"),
    [(DoubleWell(8.0), 0.5), (Morse(), 0.0), (lambda q, c: (q - c).abs() ** 3, 2.0)],
)
def test_it_starts_and_moves_as_the_density_does(potential, start):
    settings = {"steps": 10, "dt": 0.02, "start": start, "substeps": 5}
    ensemble = Langevin(potential, 10_000, seed=2, **settings)
    density = FokkerPlanck(potential, (-6, 18, 1201), **settings)
    protocol = torch.full((10,), start + 0.7)
    sampled = density.histogram(ensemble.simulate(protocol)).cumsum(-1)
    assert (sampled - density.simulate(protocol).cumsum(-1)).abs().max() < 0.025


def test_it_starts_in_equilibrium_in_a_skewed_trap_far_from_the_origin():
    stiffness = torch.tensor([[5.0, 4, 0], [4, 5, 0], [0, 0, 0.01]])

    def skewed(q, centre):
        return (q - centre) @ stiffness @ (q - centre) / 2

    start = torch.tensor([100.0, -50, 3])
    q = Langevin(skewed, 10_000, 1, 0.01, beta=2.0, start=start, seed=0)()[0]
    whitened = (q - start) @ torch.linalg.cholesky(2 * stiffness)
    assert whitened.mean(0).abs().max() < 0.05
    assert_close(whitened.T.cov(), torch.eye(3), rtol=0, atol=0.06)


def test_the_mean_is_second_order_in_time(float64):
    def error(substeps):
        ensemble = Langevin(Harmonic(), 1, 1, 1.0, seed=0, substeps=substeps)
        response = ensemble.simulate([1.0]) - ensemble.simulate([0.0])  # the noise cancels
        return abs(response[-1].item() - (1 - math.exp(-1)))

    assert math.log2(error(20) / error(40)) == pytest.approx(2, abs=0.05)


def test_simulate_is_pure_and_trials_are_fresh():
    ensemble = Langevin(Harmonic(), 600, 5, 0.1, seed=3)
    outside = torch.get_rng_state()
    preview = ensemble.simulate(ensemble.protocol)
    assert torch.equal(ensemble(), preview)
    assert not torch.equal(ensemble(), preview)
    assert torch.equal(torch.get_rng_state(), outside)
    assert torch.equal(Langevin(Harmonic(), 600, 5, 0.1, seed=3)(), preview)
    assert not torch.equal(Langevin(Harmonic(), 600, 5, 0.1, seed=4)(), preview)


def test_the_state_dict_resumes_the_noise(tmp_path):
    first, resumed = (Langevin(Morse(), 20, 5, 0.1) for _ in range(2))
    assert not torch.equal(first(), resumed.simulate(resumed.protocol))
    torch.save(first.state_dict(), tmp_path / "state.pt")
    resumed.load_state_dict(torch.load(tmp_path / "state.pt"))
    assert torch.equal(copy.deepcopy(first)(), resumed())


def test_a_batch_equals_its_members():
    constants, protocol = [(0.5, 2.0), (3.0, 1.0)], torch.rand(6, 2, 2)
    settings = {"start": (0, 1), "seed": 0}
    batch = Langevin(Harmonic(), 30, 6, 0.05, *zip(*constants, strict=True), **settings)
    target = batch.simulate(protocol)
    change = batch.invert_response(target, batch())
    for member, (mobility, beta) in enumerate(constants):
        alone = Langevin(Harmonic(), 30, 6, 0.05, mobility, beta, **settings)
        assert_close(target[:, member], alone.simulate(protocol[:, member]))
        assert_close(
            change[:, member], alone.invert_response(target[:, member], alone()), atol=1e-3, rtol=0
        )


def test_the_gradient_through_time_is_right(float64):
    ensemble = Langevin(lambda q, c: (q - c) ** 4, 3, 3, 0.01, seed=0)
    assert torch.autograd.gradcheck(ensemble.simulate, torch.rand(3).requires_grad_())


def test_the_loss_sees_a_correlation():
    ensemble = Langevin(Harmonic(), 5, 1, 0.1, start=(0, 0))
    diagonal = torch.tensor([[1.0, 1.0], [-1.0, -1.0]]).expand(2, 2, 2)
    mirrored = diagonal * torch.tensor([1, -1])
    assert ensemble.distance(diagonal, mirrored).tolist() == pytest.approx([1, 1], rel=0.05)


@pytest.mark.parametrize("beta", [1.0, [1.0, 1.0]])
@pytest.mark.parametrize("start", [0.0, (0.0, 0.0, 0.0)])
def test_a_target_is_any_number_of_samples_or_means(start, beta):
    ensemble = Langevin(Harmonic(), 10, 4, 0.1, beta=beta, start=start)
    for count in (1, 7):
        samples = torch.randn(5, count, *ensemble.start.shape)
        for form in (samples, samples.mean(1)):
            target = ensemble.as_trajectory(form)
            means = ensemble.mean(target).reshape(5, -1, *ensemble.start.shape)
            assert_close(means[:, -1], samples.mean(1))
            assert ensemble.invert_response(target, ensemble()).isfinite().all()
            assert ensemble.distance(target, target).abs().max() == 0


@pytest.mark.parametrize("shape", [(4, 10), (4,), (5, 10, 2), (5, 0), ()])
def test_a_target_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"expected \(5, particles\).*one more"):
        Langevin(Harmonic(), 10, 4, 0.1).as_trajectory(torch.zeros(shape))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 2.0}, "too large to be stable"),
        ({"mobility": [1, 30]}, "is 3 and must"),
        ({"potential": lambda q, c: 100 * (q - c) ** 4}, "too large to be stable"),
        ({"potential": Morse(weak=0)}, "does not hold the particles"),
        ({"potential": lambda q, c: c * q}, "does not hold the particles"),
        ({"particles": 0}, "particles is 0"),
        ({"particles": 10**12}, "GiB"),
        ({"substeps": 10**12}, "GiB"),
        ({"seed": -1}, "seed is -1"),
        ({"dim": 2}, r"takes \(2,\)"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Langevin(**{"potential": Harmonic(), "particles": 5, "steps": 5, "dt": 0.1} | change)


def test_a_protocol_that_makes_the_step_unstable_is_reported_before_it_overflows():
    ensemble = Langevin(Harmonic(None), 5, 3, 0.1, start=(0, 1))
    with pytest.raises(FloatingPointError, match=r"at time 0.2.*is 2.1"):
        ensemble.simulate([[0, 1], [0, 1], [0, 21]])


def test_ranks_need_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        Langevin(Harmonic(), 5, 5, 0.1, distributed=True)
