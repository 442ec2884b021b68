import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from torch.testing import assert_close

from systems import Bead


@pytest.mark.parametrize("dt", [0.001, 0.1, 7.0])
def test_a_held_trap_is_approached_exponentially_at_any_step(float64, dt):
    trajectory = Bead(50, dt, tau=0.3, start=2.0).simulate([5] * 50)
    assert_close(trajectory, 5 - 3 * torch.exp(-dt * torch.arange(51) / 0.3))


def test_a_long_run_equals_scipys_filter():
    protocol, decay = torch.randn(100_000), math.exp(-0.01 / 0.2)
    expected = lfilter([1 - decay], [1, -decay], protocol.double().numpy())
    np.testing.assert_allclose(Bead(100_000, 0.01, 0.2).simulate(protocol)[1:], expected, atol=1e-6)


def test_float32_follows_a_decay_too_slow_for_its_resolution():
    steps = 1_000_000
    expected = -torch.expm1(-1e-8 * torch.arange(steps + 1, dtype=torch.float64))
    trajectory = Bead(steps, dt=1e-8, tau=1.0).simulate(torch.ones(steps))
    assert_close(trajectory.double(), expected, rtol=1e-5, atol=0)


def test_a_batch_in_the_plane_equals_its_members_and_axes():
    taus, start, protocol = [0.1, 0.5, 2.0], [1.0, -1.0], torch.randn(40, 3, 2)
    together = Bead(40, 0.05, taus, start).simulate(protocol)
    for member, axis in np.ndindex(3, 2):
        alone = Bead(40, 0.05, taus[member], start[axis]).simulate(protocol[:, member, axis])
        assert_close(together[:, member, axis], alone)


@given(st.floats(0.01, 5), st.floats(-3, 3), st.integers(1, 70))
def test_the_inverse_response_reaches_any_target_at_once(tau, start, steps):
    bead = Bead(steps, 0.05, tau, start).double()
    target = torch.randn(steps + 1, dtype=torch.float64)  # not even its start is right
    assert_close(bead.simulate(bead.invert_response(target, bead()))[1:], target[1:])


def test_steady_dragging_lags_and_dissipates_as_friction_says(float64):
    speed, tau, stiffness, beta = 0.7, 0.2, 3.0, 2.0
    bead = Bead(10_000, 5e-4, tau, stiffness=stiffness, beta=beta)
    protocol = speed * 5e-4 * torch.arange(10_000)
    power = bead.dissipated_work(protocol).diff()[-1] / bead.dt
    assert power == pytest.approx(stiffness * tau * speed**2, rel=1e-4)
    assert power == pytest.approx(bead.friction(protocol)[0, 0, 0].item() * speed**2, rel=1e-4)
    assert bead.lag(protocol)[-1] == pytest.approx(beta * stiffness * (speed * tau) ** 2 / 2, 5e-3)


def test_a_jump_costs_the_energy_of_the_stretched_spring():
    bead = Bead(3, 1.0, 0.1, start=(1, 1), stiffness=2.0)
    assert bead.work(torch.tensor([[4.0, 5.0]] * 3)).tolist() == [0, 25, 25, 25]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 0}, "tau is 0"),
        ({"tau": [0.1, -0.2]}, "tau is"),
        ({"tau": []}, "tau is"),
        ({"tau": [[0.1]]}, "flat list"),
        ({"tau": math.nan}, "tau is nan"),
        ({"dt": -1}, "dt is -1"),
        ({"steps": 0}, "steps is 0"),
        ({"start": math.inf}, "start is inf"),
        ({"tau": [1, 2], "beta": [1, 2, 3]}, "2 values of tau and 3 values of beta"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Bead(**{"steps": 5, "dt": 0.1, "tau": 1.0} | change)
