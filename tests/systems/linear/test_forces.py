import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from systems import Apparatus, LinearForces
from tests.systems.courses import COURSES, course
from tests.systems.linear.springs import gaussian, random_protocol, springs, stiffness
from torchlocal import ContrastiveDelta, optimizer_for, train

seeds, sizes = st.integers(0, 1000), st.integers(1, 5)


def moment_equations(_, state, controls):
    state, rest, drift = state.reshape(controls.shape), controls[0], -0.7 * controls[1:]
    spreading = drift @ state[1:] + state[1:] @ drift + 2 * 0.7 / 1.6 * np.eye(len(rest))
    return np.vstack([drift @ (state[0] - rest), spreading]).ravel()


@pytest.mark.usefixtures("float64")
class TestEquations:
    @pytest.mark.parametrize(("size", "dt"), [(1, 0.3), (3, 1e-3), (3, 4.0)])
    def test_moments_match_a_numerical_integration(self, size, dt):
        system = springs(size, 5, dt)
        protocol = random_protocol(system)
        trajectory = system.simulate(protocol).numpy()
        rest, matrix = system.unpack(system.start)
        state = np.vstack([rest, np.linalg.inv(1.6 * matrix.numpy())]).ravel()
        for controls, row in zip(protocol.numpy(), trajectory[1:], strict=True):
            accurate = {"args": (controls,), "rtol": 1e-10, "atol": 1e-12}
            state = solve_ivp(moment_equations, (0, dt), state, **accurate).y[:, -1]
            np.testing.assert_allclose(row.ravel(), state, atol=1e-8)

    def test_the_starting_protocol_holds_the_system_in_equilibrium(self):
        trajectory = springs(3)()
        assert_close(trajectory, trajectory[:1].expand_as(trajectory))

    def test_the_loss_has_a_gradient_at_equal_eigenvalues(self):
        system = LinearForces(torch.eye(2), 3, 0.3)
        target = system.simulate(system.pack([[1.0, 0.0]] * 3, 2 * torch.eye(2)))
        assert torch.autograd.gradcheck(
            lambda protocol: system.distance(target, system.simulate(protocol)), system.protocol
        )

    @given(seeds, sizes)
    def test_the_loss_is_the_kl_divergence(self, seed, size):
        torch.manual_seed(seed)
        system = springs(size)
        target, trial = random_protocol(system), random_protocol(system)
        expected = torch.distributions.kl_divergence(
            *(gaussian(system, x) for x in (target, trial))
        )
        assert_close(system.distance(target, trial), expected)

    def test_a_batch_equals_its_members(self):
        matrix, constants = stiffness(2), [(0.5, 1.0), (2.0, 3.0)]
        batch = LinearForces(matrix, 4, 0.3, *zip(*constants, strict=True))
        protocol = random_protocol(batch)

        def results(system, protocol):
            target = system.simulate(protocol)
            metrics = system.fisher(target[1:], protocol), system.friction(protocol)
            change = system.invert_response(target, system())
            return target, *metrics, change, system.lag(protocol), system.dissipated_work(protocol)

        together = results(batch, protocol)
        for i, pair in enumerate(constants):
            alone = results(LinearForces(matrix, 4, 0.3, *pair), protocol[:, i])
            assert_close([result[:, i] for result in together], alone)

    def test_one_inversion_gives_the_mean_exactly_and_is_local_in_time(self):
        system = springs(3, steps=6)
        target = system.simulate(random_protocol(system))
        change = system.invert_response(target, system())
        reached = system.simulate(system.protocol.detach() + change)
        assert_close(system.mean(reached), system.mean(target))
        target[3] *= 1.1
        moved = (system.invert_response(target, system()) - change).abs().amax((1, 2))
        assert moved.nonzero().flatten().tolist() == [2, 3]


@given(seeds, sizes, st.sampled_from([1e-6, 1.0, 1e8]))
def test_projection_gives_a_stiffness_that_can_be_run_and_keeps_a_good_one(seed, size, scale):
    torch.manual_seed(seed)
    system = springs(size)
    wild, good = scale * torch.randn_like(system.protocol), random_protocol(system)
    rest, matrices = system.unpack(system.project(wild))
    assert torch.equal(rest, wild[:, 0])
    assert torch.equal(matrices, matrices.mT)
    assert torch.linalg.eigvalsh(matrices.double()).min() > 0
    assert_close(system.project(good), good)


def test_equilibrium_holds_over_many_short_steps_in_float32():
    trajectory = springs(2, steps=5000, dt=1e-6)()
    assert_close(trajectory[-1], trajectory[0], rtol=1e-6, atol=1e-7)


def driven(name, size, steps, dt):
    """The settings of a system, and a protocol that moves it and changes its stiffness."""
    first, last = stiffness(size), 3 * stiffness(size)
    along = course(name, steps, 2)
    parts = along[:, 0] * torch.randn(size), first.lerp(last, along)
    return (first, steps, dt), LinearForces(first, steps, dt).pack(*parts)


@pytest.mark.parametrize("name", COURSES)
@pytest.mark.parametrize(("size", "dt"), [(1, 0.02), (3, 0.02), (6, 0.3), (6, 5.0)])
@pytest.mark.parametrize(("mobility", "trials"), [(1.0, 6), (0.6, 12), (1.4, 12)])
def test_few_trials_suffice_even_with_a_wrong_model(mobility, trials, size, dt, name):
    settings, protocol = driven(name, size, 40, dt)
    apparatus = Apparatus(LinearForces(*settings, mobility).simulate, LinearForces(*settings))
    optimizer = optimizer_for(apparatus, apparatus.play(protocol))
    assert train(apparatus, optimizer, trials, tolerance=1e-6).trials_to(1e-6) is not None


@pytest.mark.parametrize(("options", "trials"), [({}, 300), ({"normalize": True}, 30)])
def test_the_papers_rule_recovers_rest_positions_and_stiffness(options, trials):
    system = LinearForces(torch.eye(2), steps=3, dt=2.0)
    protocol = system.pack([[0.5, -0.3]] * 3, [[1.5, 0.4], [0.4, 1.0]])
    train(system, ContrastiveDelta(system, system.simulate(protocol), 0.5, **options), trials)
    assert_close(system.protocol.detach(), protocol, atol=1e-3, rtol=0)


def test_spreading_faster_than_diffusion_ends_near_free_diffusion_with_the_mean_met():
    system, time = LinearForces([[1.0]], 50, 0.02), torch.linspace(0, 1, 51)[:, None]
    target = system.pack(time, 1 + 5 * time[..., None])
    history = train(system, optimizer_for(system, target), 15)
    assert_close(system(), system.pack(time, 1 + 2 * time[..., None]), atol=0.01, rtol=0)
    assert "no protocol reaches" in history.report


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: LinearForces([[1.0, 0.5], [0.0, 1.0]], 2, 0.1), "stiffness is not symmetric"),
        (lambda s: LinearForces([[1.0, 2.0], [2.0, 1.0]], 2, 0.1), "is not positive definite"),
        (lambda s: LinearForces(1.0, 2, 0.1), r"give an \(N, N\) matrix"),
        (lambda s: LinearForces(torch.eye(2), 2, 0.1, rest=[0, 0, 0]), r"rest \(3,\)"),
        (lambda s: s.simulate(torch.zeros(4, 3, 2)), "stiffness in row 0 is not positive"),
        (lambda s: s.observe(s() * (torch.arange(5) != 3).view(5, 1, 1)), "measured in row 3"),
        (lambda s: s.pack(torch.zeros(3), torch.eye(2)), r"vector has shape \(3,\)"),
        (lambda s: s.pack(torch.zeros(3, 2), torch.zeros(4, 2, 2)), "axes that broadcast"),
        (lambda s: s.friction(s.start.expand(10**12, 3, 2)), "GiB of memory"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(springs())


@pytest.mark.parametrize("mobility", [1.0, [0.5, 2.0]])
def test_means_alone_are_a_target(mobility):
    system = LinearForces([[2.0, 0.5], [0.5, 1.0]], steps=10, dt=0.1, mobility=mobility)
    means, resting = torch.linspace(0, 1, 11)[:, None] * torch.tensor([1, -2]), system()
    train(system, optimizer_for(system, means), 2)
    mean, covariance = system.unpack(system())
    assert_close(mean.reshape(11, -1, 2)[:, -1], means)
    assert_close(covariance, system.unpack(resting)[1])


@pytest.mark.parametrize("sampled", ["target", "measurements"])
def test_moments_that_were_estimated_from_samples_do_not_throw_the_trap(sampled):
    system = LinearForces([[2.0, 0.5], [0.5, 1.0]], steps=100, dt=0.05)
    time = torch.linspace(0, 5, 101)[:, None]
    squeezed = system.unpack(system())[1] / (1 + 0.2 * time[..., None])
    wanted = system.pack(torch.cat([time.sin(), 0.2 * time], 1), squeezed)

    def estimated(rows, where):
        points = torch.distributions.MultivariateNormal(*system.unpack(rows)).sample([200])
        moments = points.mean(0), torch.stack([row.T.cov() for row in points.unbind(1)])
        return system.pack(*moments) if where == sampled else rows

    optimizer = optimizer_for(system, estimated(wanted, "target"))
    for _ in range(5):
        system.observe(estimated(system(), "measurements"))
        optimizer.step()
        assert system.unpack(system.protocol)[0].abs().max() < 3  # the path needs 1.2
    assert system.distance(wanted, system()).mean() < 0.01  # from 0.7
