"""How many trials the particle systems need, under the paper's rule and with nothing tuned."""

import math

import pytest
import torch
from torch.testing import assert_close

from systems import Bead, DoubleWell, FokkerPlanck, Harmonic, Langevin, Morse
from torchlocal import ContrastiveDelta, optimizer_for, train

SHAPES = {
    "ramp": lambda t: 0.6 * t,
    "step": lambda t: 2.0 * (t > 1),
    "oscillation": lambda t: 1.5 * torch.sin(2.5 * t),
}
on_each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def reference(t):
    return 2 * torch.sin(2 * math.pi * t / 5) ** 2 * torch.sin(math.pi * t / 5) + 0.4 * t


def protocol_of(system, shape):
    """`shape` over five time units; a second control, the stiffness, rises with it."""
    values = shape(torch.arange(system.steps) * 5 / system.steps)
    if system.start.shape == (2,):
        return torch.stack([values, 1 + values.abs()], 1)
    return 3 * values if isinstance(getattr(system, "potential", None), DoubleWell) else values


def convergence(model, target, trials, play):
    """The losses over the first, when the trials come from `play` and not from the model."""
    optimizer, losses = optimizer_for(model, target), []
    for _ in range(trials + 1):
        model.observe(play(model.protocol.detach()))
        losses.append(optimizer.errors().mean(0))
        optimizer.step()
    return torch.stack(losses) / losses[0]


def quartic(q, centre):
    return (q - centre) ** 4 / 4


def spring(q, control):
    return control[1] * (q - control[0]) ** 2 / 2


def papers_morse():
    return FokkerPlanck(Morse(), (-6, 16, 221), 250, 0.02, mobility=5)


DENSITIES = {  # potential, grid, settings
    "harmonic": (Harmonic(), (-6, 9, 76), {}),
    "morse": (Morse(), (-6, 16, 89), {"mobility": 5.0}),
    "quartic": (quartic, (-5, 7, 81), {}),
    "two-controls": (Harmonic(None), (-6, 8, 94), {"start": (0, 1)}),
    "two-controls-plain": (spring, (-6, 8, 94), {"start": (0, 1)}),
    "double-well": (DoubleWell(), (-2.5, 2.5, 61), {}),
}


def density(name, steps=100):
    potential, grid, settings = DENSITIES[name]
    return FokkerPlanck(potential, grid, steps, 5 / steps, **settings)


@pytest.mark.parametrize(
    ("make", "settings", "counts"),
    [
        (lambda: Bead(500, 0.01, 0.05), {"lr": 0.005}, (463, 925)),
        (lambda: Bead(500, 0.01, 0.2), {"lr": 0.005}, (481, 975)),
        (lambda: Bead(500, 0.01, 1.25), {"lr": 0.005}, (739, None)),
        (lambda: Bead(500, 0.01, 1.25), {"lr": 1}, (4, 36)),
        (lambda: Bead(500, 0.01, 1.25), {"lr": 1, "lead": 1.25}, (1, 1)),
        (lambda: Bead(500, 0.01, 1.25), {"lr": 1, "lead": 0.625}, (2, 4)),
        (papers_morse, {"lr": 0.01}, (574, 812)),
        (papers_morse, {"lr": 1}, (6, 7)),  # its first-order steps, which leave 1.08e-4, give 8
        (papers_morse, {"lr": 0.8, "lead": 0.1, "normalize": True}, (7, 10)),
    ],
)
def test_the_papers_rule_takes_as_many_trials_as_in_an_independent_solver(make, settings, counts):
    system = make()
    target = system.simulate(protocol_of(system, reference))
    history = train(system, ContrastiveDelta(system, target, **settings), 2000, tolerance=1e-4)
    for level, count in zip((1e-2, 1e-4), counts, strict=True):
        assert history.trials_to(level) == (count and pytest.approx(count, rel=0.1))


@on_each_shape
@pytest.mark.parametrize(
    ("error", "offset", "trials"), [(1, 0, 3), (0.6, 0.3, 12), (1.4, -0.3, 12)]
)
def test_a_bead_converges_for_every_relaxation_time(shape, error, offset, trials):
    taus = torch.linspace(0.05, 1.25, 25)
    model, truth = Bead(500, 0.01, taus), Bead(500, 0.01, error * taus)
    target = truth.simulate(protocol_of(model, shape)[:, None].expand(-1, 25))
    losses = convergence(model, target, trials, lambda protocol: truth.simulate(protocol + offset))
    assert losses[-1].max() < 1e-6


@on_each_shape
@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_converges_in_three_trials(name, shape):
    system = density(name)
    target = system.simulate(protocol_of(system, shape))
    assert train(system, optimizer_for(system, target), 3).convergence[-1] < 1e-6


@pytest.mark.parametrize("name", ["morse", "quartic"])
def test_it_stays_converged(name):
    potential, grid, settings = DENSITIES[name]
    system = FokkerPlanck(potential, grid, 25, 0.2, beta=[1, 1, 1], **settings)
    target = system.simulate(torch.stack([protocol_of(system, one) for one in SHAPES.values()], 1))
    losses = train(system, optimizer_for(system, target), 200).members
    assert (losses[10:] / losses[0]).max() < 1e-8


@pytest.mark.parametrize(
    "potential", [Morse(weak=0.01, depth=10), lambda q, at: -15 * torch.exp(-((q - at) ** 2) / 8)]
)
def test_a_trap_of_finite_depth_finds_a_target_far_outside_it(potential):
    system = FokkerPlanck(potential, (-6, 26, 161), 100, 0.4)
    target = system.simulate(torch.linspace(0, 15, 100))
    assert train(system, optimizer_for(system, target), 2).convergence[-1] < 1e-6


@on_each_shape
@pytest.mark.parametrize("name", ["harmonic", "morse", "quartic", "two-controls", "double-well"])
def test_a_density_converges_with_a_wrong_model(name, shape):
    model, (potential, grid, settings) = density(name), DENSITIES[name]
    settings = settings | {"mobility": 0.7 * model.mobility}
    truth = FokkerPlanck(lambda q, c: 1.2 * potential(q, c + 0.2), grid, 100, 0.05, **settings)
    target = truth.simulate(protocol_of(model, shape))
    assert convergence(model, target, 10, truth.simulate)[-1] < 1e-6


@pytest.mark.parametrize(("barrier", "dt", "substeps"), [(6, 0.3, 1), (6, 1.0, 5), (8, 2.0, 2)])
def test_a_well_that_empties_within_one_long_row_is_learned(barrier, dt, substeps):
    system = FokkerPlanck(DoubleWell(barrier), (-2.2, 2.2, 61), 30, dt, substeps=substeps)
    target = system.simulate(12 * torch.linspace(0, 2.8, 30).sin() ** 2)
    assert train(system, optimizer_for(system, target), 4).convergence[-1] < 1e-6


def test_a_drawn_target_ends_near_the_least_divergence_that_any_protocol_gives():
    system = FokkerPlanck(DoubleWell(), (-2.5, 2.5, 32), 20, 1.0)
    # Erase a bit: the wells keep their shape, which no tilt allows, and one empties into the other.
    target = system()[0] * (1 + torch.linspace(0, 0.9, 21)[:, None] * torch.tanh(5 * system.grid))
    ours = min(train(system, optimizer_for(system, target), 5).loss)
    exact = torch.optim.LBFGS(system.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        exact.zero_grad()
        loss = system.distance(target, system.simulate(system.protocol)).mean()
        loss.backward()
        return loss

    exact.step(closure)
    assert 0.01 < closure() < ours < 1.2 * closure()


@on_each_shape
@pytest.mark.parametrize(
    ("potential", "start"),
    [(Harmonic(), 0), (Morse(), 0), (DoubleWell(), 0), (Harmonic(None), (0, 1))],
    ids=["harmonic", "morse", "double-well", "two-controls"],
)
def test_200_particles_settle_at_their_sampling_noise(potential, start, shape):
    ensemble = Langevin(potential, 200, 250, 0.02, start=start, seed=0)
    protocol = protocol_of(ensemble, shape)

    def played(protocol):
        ensemble.protocol.detach().copy_(protocol)
        return ensemble()

    target = played(protocol)
    floor = sum(ensemble.distance(target, played(protocol)).mean() for _ in range(8)) / 8
    played(ensemble.start.expand_as(protocol))
    losses = torch.tensor(train(ensemble, optimizer_for(ensemble, target), 18).loss)
    assert losses[0] > 3 * floor
    assert losses[10:].mean() < 2.5 * floor


def in_units(kind, length, time, energy):
    """One problem, in any units."""
    stiffness, mobility = energy / length**2, length**2 / (energy * time)
    if kind == "bead":
        return Bead(50, 0.05 * time, time, stiffness=stiffness, beta=1 / energy)
    settings = {"steps": 50, "dt": 0.05 * time, "mobility": mobility, "beta": 1 / energy}
    if kind == "morse":
        potential = Morse(stiffness, 0.3 * stiffness, depth=energy)
        return FokkerPlanck(potential, (-5 * length, 12 * length, 69), **settings)
    if kind == "two-controls":
        grid = (-6 * length, 8 * length, 71)
        return FokkerPlanck(Harmonic(None), grid, start=(0, stiffness), **settings)
    return Langevin(Harmonic(None), 300, start=(0, stiffness), seed=0, **settings)


@pytest.mark.parametrize("kind", ["bead", "morse", "two-controls", "ensemble"])
def test_si_units_learn_what_reduced_units_learn(kind):
    learned = []
    # Powers of two near 1e-7 m, 2e-7 s and kT, so that the ensembles draw the same particles.
    for length, time, energy in [(1.0, 1.0, 1.0), (2.0**-23, 2.0**-22, 2.0**-68)]:
        system = in_units(kind, length, time, energy)
        unit = torch.tensor([length, energy / length**2]) if system.start.ndim else length
        target = system.simulate(unit * protocol_of(system, SHAPES["ramp"]))
        history = train(system, optimizer_for(system, target), 1)
        protocol = system.protocol.detach()
        learned.append((history.loss[0], protocol / unit, system.work(protocol) / energy))
    assert_close(*learned, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Bead(100, 0.05, 0.3),
        lambda: density("two-controls"),
        lambda: density("quartic"),
        lambda: Langevin(Morse(), 50, 100, 0.05),
    ],
)
def test_the_inverse_response_of_a_row_reads_two_rows_only(make):
    system = make()
    target, other = (
        system.simulate(protocol_of(system, SHAPES[name])) for name in ("ramp", "step")
    )
    other[40:42], trial = target[40:42], system()
    change, altered = (system.invert_response(one, trial) for one in (target, other))
    assert torch.equal(change[40], altered[40])
    assert not torch.equal(change[41], altered[41])


def tweezers(q, centre):
    return -12 * torch.exp(-((q - centre) ** 2) / 8)


@pytest.mark.filterwarnings("ignore:Probability has reached")
@pytest.mark.parametrize("potential", [Harmonic(), Morse(), quartic, tweezers])
@pytest.mark.parametrize("start", [5.0, 10.0])
def test_a_trap_is_brought_from_zero_to_a_distant_start(potential, start):
    system = FokkerPlanck(potential, (start - 6, start + 16, 111), 40, 0.1, start=start)
    target = system.simulate(start + protocol_of(system, reference))
    system.protocol.detach().zero_()
    assert train(system, optimizer_for(system, target), 3).convergence[-1] < 1e-6


@pytest.mark.parametrize(("start", "first"), [(1.0, 0.0), (10.0, 10.0)])
def test_the_protocol_starts_at_zero_where_that_can_be_played(start, first):
    density = FokkerPlanck(quartic, (start - 4, start + 4, 41), 5, 0.05, start=start)
    for system in (density, Langevin(quartic, 50, 5, 0.05, start=start, seed=0)):
        assert (system.protocol == first).all()
        assert abs(system.mean(system())[-1] - start) < 1


MORSE_CLOUDS = {
    "density": lambda: FokkerPlanck(Morse(), (-8, 18, 131), 100, 0.02, mobility=5.0),
    "ensemble": lambda: Langevin(Morse(), 1000, 100, 0.02, mobility=5.0, seed=0),
}


@pytest.mark.parametrize("noisy", ["target", "measurements"])
@pytest.mark.parametrize("make", MORSE_CLOUDS.values(), ids=MORSE_CLOUDS)
def test_noise_on_mean_positions_does_not_throw_a_trap_of_bounded_force(make, noisy):
    model, real = make(), make()

    def seen():
        return real.mean(real.simulate(model.protocol.detach()))

    def blurred(means, where):
        return means + 0.2 * torch.randn(101) * (noisy == where)

    wanted = seen()[0] + torch.linspace(0, 3, 101).sin() ** 2
    optimizer = optimizer_for(model, blurred(wanted, "target"))
    for _ in range(6):
        model.observe(blurred(seen(), "measurements"))
        optimizer.step()
        assert model.protocol.abs().max() < 6  # the path needs 1.5
    assert (seen() - wanted).square().mean().sqrt() < 0.15  # from 0.6, and under the noise


@pytest.mark.parametrize("potential", [Harmonic(), Morse(), lambda q, at: (q - at) ** 2 / 2])
def test_a_rough_target_that_the_model_has_made_is_not_smoothed(potential):
    system = FokkerPlanck(potential, (-8, 18, 131), 100, 0.02, mobility=5.0)
    optimizer = optimizer_for(system, system.simulate(torch.randn(100)))
    assert train(system, optimizer, 1, progress=False).convergence[-1] < 1e-3
