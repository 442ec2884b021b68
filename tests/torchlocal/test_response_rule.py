"""Apparatus that ring, lag, drift and glitch, learned with no model or with a wrong one."""

import numpy as np
import pytest
import torch

from experiments._plants import (
    DT,
    PASS,
    crossed,
    learned,
    modes,
    random_plant,
    ring,
    slewing,
    waves,
)
from systems import Apparatus, Bead, BlackBox
from torchlocal import ResponseRule, checkpoint, optimizer_for, plots, train
from torchlocal.control.field.rule import FieldRule

LAG, STAGE, HEATER = modes(-5), modes(ring(4, 15)), modes(-2, -12, delay=25)
WAVES = waves()
TIME = DT * np.arange(401)[:, None]
PLANTS = {
    "ringing": (STAGE, 1),
    "dead time": (HEATER, 1),
    "wrong way first": (modes(-3, -12, zero=8, gain=-0.05), 1),
    "crossed": (crossed([LAG, STAGE], [[0, 1], [-1, 0.3]], np.diag([1, 200])), 2),
    "more controls": (crossed([LAG, STAGE], np.eye(2), [[1, 0.5]]), 2),
    "more sensors": (lambda u: np.hstack([LAG(u), HEATER(u)]), 1),
    "cubic": (lambda u: LAG(u + 3 * u**3), 1),
    "dead zone": (lambda u: LAG(u - u.clip(-0.35, 0.35)), 1),
    "rate limit": (lambda u: LAG(slewing(u, 0.035)), 1),
    **{f"random {seed}": random_plant(seed) for seed in (3, 4)},
}


def bead(tau=0.2):
    return Bead(400, DT, tau, start=[0.0]).double()


@pytest.mark.parametrize(("play", "controls"), PLANTS.values(), ids=PLANTS)
def test_a_plant_is_learned_in_ten_trials_with_a_modest_control(play, controls):
    outcome = learned(play, play(waves(controls)), controls)
    assert outcome.left < PASS
    assert outcome.peak < 3


@pytest.mark.parametrize("play", [STAGE, HEATER])
def test_probes_leave_no_jitter_in_the_protocol(play):
    best = learned(play, play(WAVES), bounds=(-5, 5)).rule.best_protocol().numpy()
    assert np.diff(best - WAVES, axis=0)[:350].std() < 0.01


def test_the_rule_follows_from_the_shapes():
    def rule(controls, sensors, steps=9):
        box = BlackBox(steps, 1, (controls,), (sensors,))
        return type(optimizer_for(box, np.ones((steps + 1, sensors)), bounds=(None, None)))

    assert rule(2, 1) is rule(16, 16) is rule(3, 40) is ResponseRule
    assert rule(17, 17) is rule(100, 99, steps=20) is FieldRule
    with pytest.raises(ValueError, match="at most 4096 can be fitted"):
        ResponseRule(BlackBox(9, 1, (100,), (99,)), np.ones((10, 99)), bounds=(None, None))


def test_the_fitted_response_is_the_true_one_and_is_drawn():
    play = modes(ring(4, 15), delay=20, gain=3)
    rule = learned(play, play(WAVES), trials=5, noise=0.002).rule
    true = play(np.ones((400, 1)))[:, 0]
    assert np.linalg.norm(rule.response.impulse[0, 0].cumsum() - true) < 0.1 * np.linalg.norm(true)
    step, gain = plots.pictures(rule)["response"].axes
    assert float(step.get_title("left").split()[-1]) == pytest.approx(0.2, abs=0.025)
    assert float(gain.get_title("left").split()[-1]) == pytest.approx(4, abs=0.15)


def test_members_of_a_batch_learn_as_if_alone():
    class Pair(BlackBox):
        def __init__(self):
            super(BlackBox, self).__init__(400, DT, (1,), (1,), batch_shape=(2,))

    def play(u):
        return np.stack([STAGE(u[:, 0]), -HEATER(u[:, 1])], 1)

    system = Apparatus(play, Pair().double())
    train(system, optimizer_for(system, play(np.stack([WAVES] * 2, 1)), bounds=(None, None)), 3)
    alone = Apparatus(STAGE, BlackBox(400, DT, (1,), (1,)).double())
    train(alone, optimizer_for(alone, STAGE(WAVES), bounds=(None, None)), 3)
    torch.testing.assert_close(system.protocol[:, 0], alone.protocol)


@pytest.mark.parametrize("play", [STAGE, HEATER, modes(-5, gain=-1)])
def test_the_fit_takes_over_from_a_wrong_model_and_says_so(play):
    outcome = learned(play, play(WAVES), system=bead())
    assert outcome.left < PASS
    assert outcome.peak < 5
    assert "contradicted the model" in outcome.rule.report()


def test_a_good_model_keeps_the_lead_and_plays_no_probe():
    play = modes(-4.5)
    outcome = learned(play, play(WAVES), system=bead())
    assert outcome.trials_to_pass <= 2
    assert "contradicted" not in outcome.rule.report()
    assert outcome.rule.verdict == "noise"


def test_a_field_returns_to_its_anchor_and_never_accepts_a_bad_trial():
    model = Bead(50, DT, 0.2, start=torch.zeros(20)).double()
    target, played = model.simulate(torch.ones(50, 20)), []
    optimizer = optimizer_for(model, target)
    for _ in range(30):
        played.append(float(model.protocol.detach().abs().max()))
        model.observe(-model.simulate(model.protocol) * 5)
        optimizer.step()
    assert played[:5] == pytest.approx([0, 1, 0.5, 0.25, 0])
    assert max(played) == pytest.approx(1)


def test_bounds_and_max_step_hold_in_every_trial_even_in_float32():
    box = BlackBox(400, DT, (1,), (1,))
    outcome = learned(STAGE, STAGE(WAVES), system=box, bounds=(0.1, 0.7), max_step=0.1)
    played = np.array(outcome.protocols, float)
    assert 0.1 <= played.min() <= played.max() <= 0.7
    assert 0.09 < abs(np.diff(played, axis=0)).max() <= 0.1


@pytest.mark.parametrize("system", [None, bead(0.5)], ids=["no model", "model"])
def test_the_control_starts_early_where_a_bound_would_make_it_late(system):
    play, target = modes(-2), 1 / (1 + np.exp(-20 * (TIME - 2)))
    outcome = learned(play, target, system=system, bounds=(-1.3, 1.3))
    matrix = np.hstack([play(kick[:, None]) for kick in np.eye(400)])
    clipped = np.linalg.solve(matrix[1:], target[1:]).clip(-1.3, 1.3)
    optimum = scipy_optimum(matrix, target, 1.3)
    assert optimum < 0.6 * np.linalg.norm(matrix @ clipped - target)
    assert outcome.left * np.linalg.norm(target) < 1.05 * optimum
    assert outcome.rule.verdict == "bounds"


def scipy_optimum(matrix, target, bound):
    from scipy.optimize import lsq_linear

    return np.linalg.norm(lsq_linear(matrix, target[:, 0], (-bound, bound), tol=1e-4).fun)


@pytest.mark.parametrize("gain", [1e-7, 1e5])
def test_bounds_give_the_unit_of_the_control(gain):
    play = modes(-5, gain=gain)
    outcome = learned(play, play(WAVES), bounds=(-4, 4))
    assert outcome.left < PASS
    assert outcome.peak < 1.5


def test_probes_that_are_not_heard_end_in_a_message():
    with pytest.warns(UserWarning, match="units.*bounds") as caught:
        outcome = learned(lambda u: 0 * LAG(u), LAG(WAVES), trials=12)
    assert len(caught) == 1
    assert outcome.rule.verdict == "unheard"
    assert not np.any(outcome.protocols[5:])
    assert not outcome.rule.best_protocol().any()
    system = Apparatus(lambda u: np.zeros(401), BlackBox(400, DT))
    history = train(
        system, optimizer_for(system, LAG(WAVES)[:, 0], bounds=(None, None)), 50, progress=False
    )
    assert history.trials == 4
    assert "give bounds" in history.report


def test_a_dead_control_is_left_where_it_started():
    outcome = learned(lambda u: LAG(u[:, :1]), LAG(WAVES), 2)
    assert not np.any(np.array(outcome.protocols)[5:, :, 1])  # no step follows its probes
    assert outcome.left < PASS


def test_controls_may_differ_in_their_units():
    play = crossed([LAG, STAGE], [[1, 0.003], [0.2, 0.01]], np.eye(2))
    outcome = learned(play, play(waves(2) * [1, 100]), 2)
    assert outcome.left < PASS
    assert (np.abs(outcome.protocols).max((0, 1)) < [3, 300]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sensor_that_falls_silent_gets_no_larger_probes_than_have_worked():
    def unplugged(measured, trial):
        return measured if trial < 6 else np.random.default_rng(trial).normal(0, 0.004, (401, 1))

    outcome = learned(LAG, LAG(WAVES), trials=15, spoil=unplugged)
    assert outcome.peak < 4
    assert outcome.rule.verdict == "unheard"


@pytest.mark.parametrize("seed", range(4))
def test_thermal_motion_is_not_taken_for_an_answer(seed):
    outcome = learned(LAG, LAG(WAVES), spoil=lambda y, trial: thermal(y, 20 * seed + trial))
    assert outcome.left < 0.15


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [3, 16, 17])
def test_a_zero_that_wanders_is_averaged_away(seed):
    zeros = np.random.default_rng(seed).normal(0, 0.04 * LAG(WAVES).std(), 11)
    wandering = {"spoil": lambda y, n: y + zeros[n] - zeros.mean(), "bounds": (-4, 4)}
    assert learned(LAG, LAG(WAVES), **wandering).left < PASS


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gain", [-1, 3])
def test_a_known_recording_that_the_trials_belie_is_dropped(gain):
    known = [(protocol := waves(1, 700, 1), gain * LAG(protocol))]
    assert learned(LAG, LAG(WAVES**2), trials=6, known=known, bounds=(0, 2)).left < PASS


def test_known_recordings_are_checked_too():
    seen = STAGE(protocol := waves(1, 500, 1)) + 0.003 * np.resize(GARBAGE, (501, 1))
    seen[200] = 50
    with pytest.warns(UserWarning, match="known recording is wild in row 200"):
        assert learned(STAGE, STAGE(WAVES), trials=3, known=[(protocol, seen)]).left < PASS


def spoiled(when, rows, values):
    def spoil(measured, trial):
        if when in (trial, None):
            measured[rows] = values
        return measured

    return spoil


GARBAGE = np.random.default_rng(1).normal(size=(401, 1))
SPOILS = {
    **{f"spike in {when}": spoiled(when, 230, 50.0) for when in (0, 2)},
    **{f"garbage in {when}": spoiled(when, slice(None), GARBAGE) for when in (0, 1, 3)},
    "blank": spoiled(2, slice(None), 0.0),
    "actuator off": spoiled(2, slice(None), 0.004 * GARBAGE),
    "another unit": lambda measured, trial: measured * (15 if trial == 3 else 1),
    "huge garbage in 0": spoiled(0, slice(None), 30 * GARBAGE),
    "another prefix twice": lambda measured, trial: measured * (1000 if trial in (3, 4) else 1),
    "two knocks": lambda measured, trial: measured + 5 * np.sin(3 * TIME) * (trial in (4, 6)),
    "lost": spoiled(1, slice(None), np.nan),
    "long gap": spoiled(2, slice(100, 220), np.nan),
    "always gaps": spoiled(None, slice(None, None, 7), np.nan),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("spoil", SPOILS.values(), ids=SPOILS)
def test_a_glitch_or_a_gap_does_not_end_learning(spoil):
    outcome = learned(STAGE, STAGE(WAVES), spoil=spoil)
    assert outcome.left < PASS
    assert outcome.peak < 3


def thermal(measured, trial):
    return measured + 0.3 * LAG(np.random.default_rng(trial).normal(size=(400, 1)))


def rough(u):
    return LAG(u) * (1 + 0.9 * np.sin(9 * TIME)) + 0.5 * np.sin(6 * LAG(u))


CAUSES = {
    "white noise": ("noise", STAGE, STAGE(WAVES), {"noise": 0.05}),
    "thermal motion": ("noise", LAG, LAG(WAVES), {"spoil": thermal}),
    "hum": (
        "noise",
        STAGE,
        STAGE(WAVES),
        {"spoil": lambda y, n: y + np.sin(150 * TIME + n * n) / 50},
    ),
    "coarse sensor": ("noise", LAG, LAG(WAVES), {"spoil": lambda y, n: y.round(2), "noise": 0.004}),
    "no noise": ("reached", STAGE, STAGE(WAVES), {"noise": 0}),
    "bound": ("bounds", LAG, LAG(WAVES), {"bounds": (-0.3, 0.3)}),
    "dead time": ("unreachable", HEATER, np.sin(3 * TIME), {}),
    "other start": ("unreachable", LAG, np.cos(3 * TIME), {}),
    "one control": ("unreachable", lambda u: LAG(u) * [1, 1], np.sin(TIME * [2, 3]), {}),
    "saturation": ("unreachable", lambda u: LAG(np.tanh(3 * u)), 2 * LAG(WAVES), {}),
    "chaotic gain": ("misfit", rough, rough(WAVES), {}),
    "offset": ("drift", LAG, LAG(WAVES), {"spoil": lambda y, n: y + 0.03 * n}),
    "gain": ("drift", STAGE, STAGE(WAVES), {"spoil": lambda y, n: y * (1 + 0.06 * n)}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("verdict", "play", "target", "options"), CAUSES.values(), ids=CAUSES)
def test_the_verdict_names_the_true_cause(verdict, play, target, options):
    outcome = learned(play, target, trials=14, **options)
    assert outcome.rule.verdict == verdict, outcome.rule.report()
    assert verdict == "reached" or "is left" in outcome.rule.report()


@pytest.mark.parametrize("system", [lambda: None, bead], ids=["no model", "model"])
@pytest.mark.parametrize("drift", [lambda n: 0.04 * n, lambda n: 0.5 * (n > 7)])
@pytest.mark.filterwarnings("ignore:This recording answers")  # a step has just cancelled the drift
def test_the_best_protocol_of_a_drifting_plant_is_a_recent_one(system, drift):
    def spoil(measured, trial):
        return measured + drift(trial) * np.sin(TIME)

    rule = learned(LAG, LAG(WAVES), trials=20, spoil=spoil, system=system()).rule
    replayed = spoil(LAG(rule.best_protocol().numpy()), 20) - LAG(WAVES)
    assert 0.5 * np.mean(replayed**2) < 5 * rule.best["merit"]
    assert np.sqrt(np.mean(replayed**2)) < 0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("gain", [-1, 3])
def test_an_apparatus_that_is_rewired_is_learned_anew(gain):
    def spoil(measured, trial):
        return measured * (gain if trial > 5 else 1)

    outcome = learned(STAGE, STAGE(WAVES), trials=18, spoil=spoil)
    left = gain * STAGE(outcome.rule.best_protocol().numpy()) - STAGE(WAVES)
    assert left.std() < PASS * STAGE(WAVES).std()
    assert outcome.peak < 10


@pytest.mark.parametrize("source", ["rule", "one recording", "short recordings"])
def test_what_is_known_saves_the_probes(source):
    protocols = [waves(1, 150, 1), waves(1, 150, 2)] if "short" in source else [waves(1, 700, 1)]
    known = [(u, STAGE(u) + 0.003 * GARBAGE[0]) for u in protocols]
    if source == "rule":
        known = learned(STAGE, STAGE(WAVES), trials=7).rule
    outcome = learned(STAGE, STAGE(waves(seed=5)), trials=2, known=known)
    assert outcome.errors[1] < 0.1
    assert outcome.left < PASS
    with pytest.raises(ValueError, match="same apparatus"):
        optimizer_for(BlackBox(400, DT, (2,)), TIME[:, 0], known=known, bounds=(None, None))


def test_memory_stops_growing_and_a_run_resumes_bit_for_bit(tmp_path):
    def run(*legs):
        system = Apparatus(lambda u: STAGE(u) + 0.01 * torch.randn(101, 1).numpy(), box())
        torch.manual_seed(0)
        for trials in legs:
            path = tmp_path / f"{len(legs)}.pt"
            train(
                system,
                optimizer_for(system, STAGE(WAVES[:100]), bounds=(None, None)),
                trials,
                checkpoint=path,
            )
            yield checkpoint.read(path)

    def box():
        return BlackBox(100, DT, (1,), (1,))

    def size(saved):
        return saved["optimizer"]["param_groups"][0]["rule"][1]["learner"]["members"][0]["trials"][
            "measured"
        ]["values"].numel()

    (whole,), (_, middle, last) = run(18), run(1, 14, 18)
    assert torch.equal(whole["system"]["model.protocol"], last["system"]["model.protocol"])
    assert size(middle) == size(last)


@pytest.mark.parametrize("cubic", [2, 3, 4])
def test_a_steep_actuator_is_overdriven_at_most_once(cubic):
    def play(u):
        return modes(ring(3, 12))(u + cubic * u**3)

    outcome = learned(play, play(WAVES), trials=12)
    assert sum(error > 1.2 for error in outcome.errors) <= 1 and outcome.left < PASS


@pytest.mark.parametrize("seed", [0, 7, 10])
def test_a_zero_that_comes_back_is_not_called_drift(seed):
    zeros = np.random.default_rng(seed).normal(0, 0.03, 11)
    outcome = learned(LAG, LAG(WAVES), spoil=lambda seen, n: seen + zeros[n], bounds=(-3, 3))
    assert outcome.rule.verdict != "drift"
