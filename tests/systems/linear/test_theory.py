"""The claims of the paper's SI, on the system where everything is exact."""

import itertools

import numpy as np
import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from systems import LinearForces
from tests.systems.courses import course
from tests.systems.linear.springs import energy, gaussian, random_protocol, springs, stiffness
from torchlocal import ContrastiveDelta

pytestmark = pytest.mark.usefixtures("float64")


def boltzmann(system, controls):
    rest, matrix = system.unpack(controls)
    precision = system.beta * (matrix + matrix.mT) / 2
    return torch.distributions.MultivariateNormal(rest, precision_matrix=precision)


def kl_gradient(system, target, controls):
    controls = controls.clone().requires_grad_()
    kl_divergence(target, boltzmann(system, controls)).sum().backward()
    return controls.grad


def test_conjugate_and_fisher_are_moments_of_the_score_out_of_equilibrium():
    system = springs(3, steps=1)
    states, controls = random_protocol(system), random_protocol(system)
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(3))  # exact to degree 5
    points = torch.tensor(list(itertools.product(range(3), repeat=3)))
    distribution, weights = gaussian(system, states[0]), weights[points].prod(1)
    q = distribution.mean + nodes[points] @ distribution.scale_tril.T
    scores = torch.func.jacrev(lambda c: 1.6 * energy(system, q, c))(controls[0]).flatten(1)
    assert_close(system.conjugate(states, controls).flatten(), weights @ scores / weights.sum())
    assert_close(system.fisher(states, controls)[0], scores.T.cov(correction=0, aweights=weights))


def test_each_delta_is_what_it_is_defined_as():
    system = springs(3)
    wanted, protocol = random_protocol(system), random_protocol(system)
    deltas, target = system.deltas(wanted, protocol), system.simulate(wanted)
    assert_close(deltas.eq, kl_gradient(system, boltzmann(system, wanted), protocol))
    system.protocol.detach().copy_(protocol)
    trial = gaussian(system, system()[1:])
    lagged = system.pack(trial.mean, trial.precision_matrix / system.beta)
    assert_close(deltas.neq, kl_gradient(system, gaussian(system, target[1:]), lagged))
    ContrastiveDelta(system, target, 0.1).estimate()
    assert_close(deltas.app, system.protocol.grad)


@pytest.mark.parametrize("steady", [0, 1], ids=["rest positions steady", "stiffness steady"])
def test_app_equals_neq_for_one_control_only_if_the_other_does_not_lag(steady):
    system = springs(3)
    wanted, protocol = random_protocol(system), random_protocol(system)

    def gap():
        deltas = system.deltas(wanted, protocol)
        return system.unpack(deltas.app - deltas.neq)[1 - steady].abs().max()

    assert gap() > 1e-2
    system.unpack(protocol)[steady].copy_(system.unpack(system.start)[steady])
    assert gap() < 1e-12


def test_the_sis_app_for_the_stiffness_lacks_terms_of_second_order_in_the_lag():
    system = springs(3)
    protocols = random_protocol(system), random_protocol(system)
    lags = [system.unpack(system.simulate(p)[1:] - system.equilibrium(p)) for p in protocols]
    (da_target, dc_target), (da_trial, dc_trial) = lags
    error = system.mean(protocols[1] - protocols[0])
    cross = torch.einsum("ti,tj->tij", error, da_target)
    printed = dc_target - dc_trial - cross - cross.mT
    dropped = [torch.einsum("ti,tj->tij", lag, lag) for lag in (da_target, da_trial)]
    deltas = system.deltas(*protocols)
    difference = system.unpack(deltas.app - deltas.eq)[1]
    assert_close(difference, system.beta / 2 * (printed + dropped[0] - dropped[1]))


def slow_drive(duration, steps=400):
    """A system, a smooth protocol that lasts `duration`, and a smooth small error of it."""
    torch.manual_seed(0)
    system = LinearForces(stiffness(2), steps, duration / steps, 0.7, 1.6)
    along = torch.sin(torch.pi / 2 * course("ramp", steps, 2)) ** 2
    end, direction = random_protocol(system)[:2]
    return system, system.start.lerp(end, along), 1e-5 * along * direction


def test_app_approaches_the_fisher_metric_times_the_protocol_error_under_slow_driving():
    gaps = []
    for duration in (3, 30, 300):
        system, wanted, error = slow_drive(duration)
        metric = system.fisher(system.equilibrium(wanted), wanted)
        expected = (metric @ error.flatten(1).unsqueeze(-1)).view_as(error)
        gaps.append((system.deltas(wanted, wanted + error).app - expected).norm() / expected.norm())
    assert gaps[0] > 0.2
    assert gaps[2] < 0.02
    assert gaps[2] < gaps[1] / 8


@pytest.mark.parametrize("held", [0, 1], ids=["stiffness moves", "rest positions move"])
def test_slow_driving_dissipates_as_the_friction_tensor_says(held):
    system, protocol, _ = slow_drive(200, steps=20_000)
    system.unpack(protocol)[held].copy_(system.unpack(system.start)[held])
    velocity = protocol.diff(dim=0).flatten(1) / system.dt
    power = torch.einsum("ti,tij,tj->t", velocity, system.friction(protocol[1:]), velocity)
    assert_close(system.dissipated_work(protocol)[-1], power.sum() * system.dt, rtol=0.03, atol=0)


def test_dissipated_work_bounds_the_lag_and_equals_it_after_a_sudden_change():
    system = springs(3, steps=20)
    protocol = random_protocol(system)
    assert (system.beta * system.dissipated_work(protocol) > system.lag(protocol))[1:].all()
    sudden = springs(3, steps=1, dt=1e-12)
    protocol = random_protocol(sudden)
    assert_close(sudden.beta * sudden.dissipated_work(protocol), sudden.lag(protocol))
