"""A laboratory for the tests: files to learn from, and an apparatus that differs from the model."""

import json
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

TIMES = np.linspace(0, 5, 251)
WANTED = np.sin(2 * np.pi * TIMES / 2.5) + 0.4 * TIMES + 1
TAU = 0.2


def table(path, *columns, header="Time (s),Position (µm)", fmt="%.17g"):
    np.savetxt(
        path, np.column_stack(columns), fmt, ",", header=header, comments="", encoding="utf8"
    )
    return path


def trap(folder="run", name="protocol.csv"):
    return np.loadtxt(Path(folder, name), delimiter=",", skiprows=1)[:, 1]


def follow(trap, start, tau=TAU, dt=TIMES[1]):
    """The exact path of a bead, by a filter that shares no code with `Bead`."""
    kept = np.exp(-dt / tau)
    return np.append(start, lfilter([1 - kept], [1, -kept], trap, zi=[kept * start])[0])


def apparatus(protocol, *, tau=1.4 * TAU, parked=False):
    """A bead with another τ, in a trap with a gain and an offset."""
    true_trap = 0.85 * protocol + 0.1
    return follow(true_trap, true_trap[0] if parked else WANTED[0], tau)


def noisy(values, seed):
    return values + 0.01 * np.ptp(WANTED) * np.random.default_rng(seed).normal(size=values.shape)


def measure(name, seed=0, folder="run"):
    """Play the run's protocol and save what was seen."""
    return table(name, TIMES, noisy(apparatus(trap(folder)), seed))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf8"))


def contents(folder="run"):
    """Every file of a run but TensorBoard's and the lock."""
    files = (p for p in Path(folder).rglob("*") if p.is_file() and "tfevents" not in p.name)
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in files
        if path.name != ".lock"
    }


def heights(shape=(16,), rows=21):
    """A standing wave that grows from a flat membrane."""
    wave = np.cos(2 * np.pi * (np.indices(shape).T / shape).sum(-1)).T
    return 0.2 * np.multiply.outer(np.sin(np.linspace(0, 2, rows)) ** 2, wave)


def probabilities(states=4, rows=7):
    weights = np.exp(-np.square(np.arange(states) - np.linspace(0, states - 1, rows)[:, None]) / 4)
    return weights / weights.sum(1, keepdims=True)
