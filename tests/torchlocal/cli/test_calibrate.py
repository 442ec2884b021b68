"""`calibrate`, on exact Ornstein-Uhlenbeck paths that a camera blurs."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.torchlocal.cli import lab
from torchlocal.lab import calibrate

FINE = 16  # samples of the true path in one frame


def passive(frames_per_tau, taus, seed, exposure=0.0, noise=0.0, drift=""):
    """Frames of a bead with a spread of 1."""
    rng, frames = np.random.default_rng(seed), int(frames_per_tau * taus)
    kept = np.exp(-1 / (frames_per_tau * FINE))
    path = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=frames * FINE))
    seen = path.reshape(frames, FINE)[:, : max(round(exposure * FINE), 1)].mean(1)
    time = np.linspace(0, 1, frames)
    drifts = {"": 0, "ramp": 10 * time, "wave": 2 * np.sin(20 * time)}
    drifts["walk"] = 4 * rng.normal(size=frames).cumsum() / np.sqrt(frames)
    return seen + noise * rng.normal(size=frames) + drifts[drift]


@pytest.mark.parametrize("drift", ["", "ramp", "wave", "walk"])
@pytest.mark.parametrize(("rate", "exposure", "noise"), [(2, 1, 0.1), (8, 0.5, 0.5)])
def test_tau_is_found_despite_the_camera_and_drift(rate, exposure, noise, drift):
    found = calibrate(passive(rate, 6000, 1, exposure, noise, drift), dt=1 / rate)
    assert found.tau == pytest.approx(1, rel=0.1)
    assert found.spread == pytest.approx(1, rel=0.05)
    assert not found.warnings and found.stiffness is None


def test_the_stated_error_is_the_true_scatter():
    found = [calibrate(passive(4, 1000, seed, 1, 0.2), dt=0.25) for seed in range(16)]
    assert 0.6 < np.std([(one.tau - 1) / one.tau_error for one in found]) < 1.5


def test_the_command_gives_the_stiffness_and_draws(cli):
    trace = 20 * passive(5, 4000, 0)
    trace[777] = 5000
    lab.table("bead.csv", 4 * np.arange(len(trace)), trace, header="t (ms),x (nm)")
    out = cli("calibrate bead.csv --temperature 22C")
    tau, stiffness = (float(out.split(words)[1].split()[0]) for words in ("tau = ", "stiffness is"))
    assert tau == pytest.approx(20, rel=0.1) and " ms" in out and "wild" in out
    assert stiffness == pytest.approx(1.380649e-23 * 295.15 / 20e-9**2 * 1e6, rel=0.06)
    assert Path("bead-calibration.png").stat().st_size > 10_000
    cli.refuses("calibrate bead.csv --temperature 22", "22C")


@pytest.mark.parametrize("exposure", [0, 1])
def test_slow_sampling_is_named(exposure):
    with pytest.raises(ValueError, match="too slow"):
        calibrate(passive(0.2, 20_000, 0, exposure), dt=1)


def test_a_free_bead_and_a_short_trace_are_named():
    with pytest.raises(ValueError, match="trapped"):
        calibrate(np.random.default_rng(0).normal(size=5000).cumsum(), dt=1)
    assert "lasts only" in calibrate(passive(10, 150, 0), dt=1).warnings[0]
