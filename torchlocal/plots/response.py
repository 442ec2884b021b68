"""The response that a rule has fitted to its trials."""

import numpy as np
from matplotlib.axes import Axes

from torchlocal.plots import panels
from torchlocal.rules.response import model
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import padded, rms

MOST_PAIRS = 4


def draw(step: Axes, gain: Axes, response: Response, interval: float, time: str = "time") -> None:
    """The answer to a unit step with its dead time, and the gain with its resonance.

    Of several pairs of control and sensor, the strongest few are drawn and the first is marked.
    """
    strength, rows = rms(response.impulse.cumsum(-1)), response.impulse.shape[-1]
    order = np.argsort(-(strength / (strength.max(1, keepdims=True) + 1e-300)), None, "stable")
    pairs = list(zip(*np.unravel_index(order[:MOST_PAIRS], strength.shape), strict=True))
    spectra, shown = abs(response.tapered()), slice(None, None, 1 + rows // panels.MOST_POINTS)
    frequencies = np.fft.rfftfreq(padded(rows), interval)
    bins = np.unique(np.geomspace(1, len(frequencies) - 1, 1000).astype(int))
    for sensor, control in pairs:
        name = f"control {control + 1} to sensor {sensor + 1}"
        answer = response.impulse[sensor, control].cumsum()
        step.plot(interval * np.arange(rows)[shown], answer[shown], label=name, linewidth=1.2)
        gain.loglog(frequencies[bins], spectra[sensor, control, bins], linewidth=1.2)
    delay = interval * model.dead_time(response.impulse[pairs[0]])
    peak = model.resonance(spectra[pairs[0]], rows)
    marks = (step, delay), (gain, peak and peak / interval)
    for axes, place in marks:
        if place:
            axes.axvline(place, color="0.5", linestyle=":")
    if len(pairs) > 1:
        step.legend(edgecolor="none", fontsize="small")
    late = f"dead time {delay:.3g}" if delay else "no dead time"
    rings = f"resonance at {peak / interval:.3g}" if peak else "no resonance"
    panels.label(step, time, "answer to a unit step", f"Fitted response: {late}")
    panels.label(gain, f"frequency, in 1 / {time}", "gain", f"Its gain: {rings}")
