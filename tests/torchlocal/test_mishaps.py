"""Random plants and mishaps: no false verdict, and no protocol beyond the evidence."""

from dataclasses import dataclass

import numpy as np
import pytest

from experiments._plants import DT, random_plant, waves
from systems import BlackBox
from torchlocal import optimizer_for

STEPS, NOISE = 200, 0.01
TIME = DT * np.arange(STEPS + 1)[:, None]
pytestmark = pytest.mark.filterwarnings("ignore::torchlocal.RecordingWarning")

# From the true answer, the trials since the mishap began, and a size for the sensors. A change
# lasts, and is part of the truth. A spoiled recording is not.
CHANGES = {
    "none": lambda y, since, size: y,
    "gain rises": lambda y, since, size: y * (5 if since >= 0 else 1),
    "gain doubles": lambda y, since, size: y * (2 if since >= 0 else 1),
    "gain falls": lambda y, since, size: y * (0.4 if since >= 0 else 1),
    "rewired": lambda y, since, size: y * (-1 if since >= 0 else 1),
    "unplugged": lambda y, since, size: y * (since < 0),
    "gain creeps": lambda y, since, size: y * (1 + 0.04 * max(since, 0)),
    "zero creeps": lambda y, since, size: y + 0.04 * size * max(since, 0) * np.sin(TIME) ** 2,
}
SPOILS = {
    "hiss": lambda y, rng, size: 2 * size * rng.normal(size=y.shape),
    "another signal": lambda y, rng, size: 2 * size * np.sin(rng.uniform(3, 15) * TIME),
    "blank": lambda y, rng, size: 0 * y,
    "knock": lambda y, rng, size: y + 3 * size * np.sin(rng.uniform(3, 15) * TIME) ** 2,
}


@dataclass
class Step:
    peak: np.ndarray  # of each control that was played
    answer: float  # the true one, over the target's
    sound: bool
    heard: bool
    verdict: str
    left: float  # by the best protocol, on the plant as it is now


def run(seed, mishap, trials=18):
    rng, (play, axes) = np.random.default_rng(seed), random_plant(seed - seed % 3 // 2)
    target = play(waves(axes, STEPS, seed))
    size, when = np.sqrt(np.mean(target**2, 0)), rng.integers(1, 9)
    change, spoil = CHANGES.get(mishap, CHANGES["none"]), SPOILS.get(mishap)
    box = BlackBox(STEPS, DT, (axes,), (axes,)).double()
    rule = optimizer_for(box, target, bounds=(-8, 8))

    def rms(rows):
        return np.sqrt(np.mean((rows / size) ** 2))

    for trial in range(trials):
        protocol = box.protocol.numpy(force=True).copy()
        seen = true = change(play(protocol), trial - when, size)
        if spoiled := spoil and trial in (when, when + 1):
            seen = spoil(true, rng, size)
        box.observe(seen + NOISE * size * rng.normal(size=true.shape))
        rule.step()
        left = rms(change(play(rule.best_protocol().numpy()), trial - when, size) - target)
        sound = not spoiled and rms(true) > 0
        yield Step(abs(protocol).max(0), rms(true), sound, bool(rule.response), rule.verdict, left)


def faults(seed, mishap):
    steps, reach, heard = list(run(seed, mishap)), 0, False
    for trial, step in enumerate(steps):
        if heard and step.peak.max() > 3.3 * reach:
            yield f"trial {trial} plays {step.peak.max():.2g} after {reach:.2g}"
        reach = max(reach, step.peak.max() * step.sound)
        heard |= step.heard and step.sound and reach > 0
        true = {
            "noise": step.left < 2 * NOISE,
            "reached": step.left < NOISE,
            "drift": mishap in CHANGES.keys() - {"none"} or not step.sound,  # two alike are proof
            "unheard": mishap == "unplugged",
            "misfit": mishap != "none",
            **dict.fromkeys(["probing", "learning", "unknown"], True),
        }
        if not true.get(step.verdict):
            yield f"trial {trial} says {step.verdict!r} with {step.left:.2g} left"
    if sum(step.answer > 2.5 for step in steps) > 1:
        yield f"overdriven in {sum(step.answer > 2.5 for step in steps)} trials"
    if mishap != "unplugged" and steps[-1].left > (0.1 if "creeps" in mishap else 0.03):
        yield f"ends with {steps[-1].left:.2g} left, and says {steps[-1].verdict!r}"


@pytest.mark.parametrize(("seed", "mishap"), list(enumerate([*CHANGES, *SPOILS] * 2)))
def test_a_mishap_brings_no_harm_and_no_false_verdict(seed, mishap):
    assert list(faults(seed, mishap)) == []


def test_a_probe_that_overdrove_is_not_played_again():
    """Two blank recordings make the third probe as large as the bounds."""
    steps = list(run(331, "blank"))
    first = next(trial for trial, step in enumerate(steps) if step.sound and step.answer > 5)
    assert max(step.peak.max() for step in steps[first + 1 :]) < steps[first].peak.max() / 2


@pytest.mark.parametrize("seed", [8041, 8042, 8043])
def test_a_dead_sensor_leaves_the_controls_at_rest_for_good(seed, monkeypatch):
    monkeypatch.setitem(CHANGES, "dead", lambda y, since, size: 0 * y)
    after_the_probes = list(run(seed, "dead", trials=24))[5:]
    assert {step.verdict for step in after_the_probes} == {"unheard"}
    assert not any(step.peak.any() for step in after_the_probes)


@pytest.mark.parametrize("seed", [8013, 9013, 11025, 12013])
def test_a_rise_of_the_gain_overdrives_only_once(seed):
    assert list(faults(seed, "gain rises")) == []


def test_a_sensor_that_dies_after_the_probe_leaves_the_controls_at_rest():
    assert not list(run(11005, "unplugged"))[-1].peak.any()


@pytest.mark.parametrize("seed", range(12))
def test_a_protocol_at_the_noise_floor_is_never_probed_later(seed):
    rng, (play, _) = np.random.default_rng(seed), random_plant(0)
    box = BlackBox(STEPS, DT, (1,), (1,)).double()
    box.protocol.data.copy_(box.protocol.new_tensor(waves(1, STEPS, 0)))
    answer = play(box.protocol.numpy(force=True))
    noise, probes = NOISE * answer.std(), []
    rule = optimizer_for(box, answer + 0.7 * noise, bounds=(-8, 8))
    for _ in range(12):
        box.observe(play(box.protocol.numpy(force=True)) + noise * rng.normal(size=answer.shape))
        rule.step()
        probes.append(rule.probing)
    assert probes[0] or not any(probes)
