"""Stretches of a recording that no apparatus produced: wild, jumped, frozen or saturated."""

from collections.abc import Iterator

import numpy as np
import scipy

from torchlocal.control.screening.faults import Fault, Screened
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array, noise_level

FEWEST_ROWS = 16  # in fewer, nothing tells a glitch from the signal
ABRUPT = 5.5  # times the usual second difference, which is 9 standard deviations of white noise
SLOPE, NEARBY = 9, 41  # rows over which the slope, and the usual second difference, are medians
ONE_EVENT = 5  # abrupt changes this few rows apart belong together
SMALLEST, SMALLEST_LASTING = 0.01, 0.1  # of the target's span; less does no harm
LARGE_SPIKE, LARGE_JUMP = 0.75, 1.25  # likewise, where a slip or an impact may be the cause
KINK = 2.0  # a jump is at least this many times as steep as the signal on its steeper side
LONGEST_DELAY = 0.15  # of the trial; so long after a step of the protocol, a step may answer it
LARGEST_ANSWER = 5.0  # to a step over the whole range, in spans of the target
SHORTEST_FREEZE = 4  # rows; a rounded signal often repeats a value fewer times


def glitches(
    measured: Array,
    target: Array,
    controls: Array,
    expected: Array,
    before: Array | None = None,
    tracked: bool = True,
    predicted: bool = False,
) -> Screened:
    """`measured`, with gaps where it is wrong.

    What also shows in `target` or in the `expected` recording is real. So is what showed in the
    trial `before`, unless it is a spike that nothing in the `controls` could have caused.

    A bead that is `tracked` moves smoothly, but other apparatus may stick, slip and strike. There
    only what is large is a glitch, or a spike that a fitted response has not `predicted`.
    """
    found, clean = [], measured.copy()
    least = (
        SMALLEST if tracked or predicted else LARGE_SPIKE,
        SMALLEST_LASTING if tracked else LARGE_JUMP,
    )
    for sensor, line in enumerate(measured if measured.shape[-1] >= FEWEST_ROWS else ()):
        if np.isnan(line).mean() > 0.9:
            continue
        wanted, last = target[sensor], None if before is None else interpolated(before[sensor])
        stuck = list(_stuck(line, wanted, tracked))
        if np.ptp(line) == 0 and last is not None and _is_noisy(last, 0):
            stuck = [("frozen", range(len(line)))]
        for _, rows in stuck:
            clean[sensor, rows.start : rows.stop] = np.nan
        jumps = _jumps(interpolated(clean[sensor]), wanted, controls, expected[sensor], last, least)
        for kind, rows in [*stuck, *jumps]:
            found.append(Fault(kind, sensor, rows, tracked=tracked))
            clean[sensor, rows.start : rows.stop] = np.nan
    return Screened(clean, sorted(found, key=lambda fault: fault.rows.start))


def _abrupt(line: Array, least: float) -> Array:
    """The change from each row to the next beyond the slope, where it stands out; else zero."""
    steps = np.diff(line)
    bends = abs(np.diff(steps, append=steps[-1]))
    limit = max(ABRUPT * float(np.median(bends[:: 1 + len(bends) // 100_000 * 2])), least)
    if bends.max() <= limit / 2:
        return np.zeros_like(steps)
    change = steps - scipy.ndimage.median_filter(steps, SLOPE, mode="mirror")
    usual = scipy.ndimage.median_filter(bends, NEARBY, mode="mirror")
    return np.where(abs(change) > np.maximum(ABRUPT * usual, limit), change, 0)


def _jumps(
    line: Array,
    wanted: Array,
    controls: Array,
    expected: Array,
    last: Array | None,
    least: tuple[float, float],
) -> Iterator[tuple[str, range]]:
    """Abrupt changes come in events. Within one the values are wild; after one they may be off."""
    span = float(np.ptp(wanted) or np.subtract(*np.quantile(line, [0.9, 0.1])))
    changes = _abrupt(line, max(SMALLEST * span, 3 * _resolution(line)))
    if not changes.any():
        return
    unlike = np.all(
        [_abrupt(line - other, SMALLEST * span) != 0 for other in (wanted, expected)], 0
    )
    new = unlike if last is None else _abrupt(line - last, SMALLEST * span) != 0
    # How large an answer each step of the target or of a control could have.
    steps = [abs(_abrupt(x, SMALLEST * np.ptp(x))) / (np.ptp(x) or 1) for x in (wanted, *controls)]
    causes, reach = LARGEST_ANSWER * span * np.max(steps, 0), int(LONGEST_DELAY * len(line))
    at, off, since = np.flatnonzero(changes), 0.0, 0
    for event in np.split(at, np.flatnonzero(np.diff(at) > ONE_EVENT) + 1):
        first, final, largest = int(event[0]), int(event[-1]), abs(changes[event]).max()
        net = _net_change(line, first, final)
        if not off and not _is_break(line, first, final):
            continue
        if off and abs(off + net) < 0.5 * abs(off):  # the tracker is back
            yield "jumped", range(since, final + 1)
            off = 0.0
            continue
        lasting, repeats = abs(net) > 0.3 * largest, not new[event].any()
        recent = causes[max(first - (reach if lasting or repeats else 2), 0) : final + 2]
        caused = recent > largest
        if off or (lasting and repeats) or caused.any() or not unlike[event].any():
            if last is None:  # later protocols can hold several steps close together
                recent[: caused.argmax() + 2] = 0  # a step is answered once
            continue
        early = lasting and first < reach
        if early and abs(line[0] + net - wanted[0]) < 0.5 * abs(line[0] - wanted[0]):
            yield "wild", range(final + 1)
        elif early and np.ptp(line[: first + 1]) < SMALLEST_LASTING * abs(net) < span / 2:
            continue  # the apparatus has been switched on
        elif lasting and abs(net) > least[first <= len(line) - SLOPE] * span:
            off, since = net, first + 1
        elif not lasting and largest > least[0] * span:
            yield "wild", range(first + 1, final + 1)
    if off:
        yield "jumped" if len(line) - since > ONE_EVENT else "wild", range(since, len(line))


def _is_break(line: Array, first: int, last: int) -> bool:
    """Whether the event is steeper than the signal on both sides. If not, it is only a kink."""
    sides = line[max(first - SLOPE // 2, 0) : first + 1], line[last + 1 : last + 2 + SLOPE // 2]
    usual = max((np.median(abs(np.diff(side))) for side in sides if len(side) > 1), default=0)
    return bool(abs(np.diff(line[first : last + 2])).max() > KINK * usual)


def _net_change(line: Array, first: int, last: int) -> float:
    """From row `first` to row `last + 1`, beyond what the slope on both sides accounts for."""
    sides = line[max(first - SLOPE // 2, 0) : first + 1], line[last + 1 : last + 2 + SLOPE // 2]
    slopes = [np.diff(side).mean() for side in sides if len(side) > 1] or [0]
    return float(line[last + 1] - line[first] - np.mean(slopes) * (last + 1 - first))


def _stuck(line: Array, wanted: Array, tracked: bool) -> Iterator[tuple[str, range]]:
    """Runs of one value that are too long for the noise of the rest, or for a coarse sensor."""
    steps = np.diff(line)
    same = steps == 0
    if not same.any() or same.all():
        return
    starts, stops = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2).T
    long = stops - starts >= SHORTEST_FREEZE
    chance = (stops - starts)[~long].sum() / len(steps)
    least = np.nanmin(abs(steps[~same])) if np.isfinite(steps[~same]).any() else np.inf
    noisy = _is_noisy(interpolated(line)[1:][~same], least)
    extremes = np.nanmin(line), np.nanmax(line)
    for start, stop in zip(starts[long].tolist(), stops[long].tolist(), strict=True):
        before, after = abs(steps[max(start - SLOPE, 0) : start]), abs(steps[stop : stop + SLOPE])
        if noisy and len(line) * chance ** (stop - start) < 1e-3:
            # A signal that has settled to its last digit is not stuck.
            suspect = np.median(np.append(before, after)) > 1e-4 * np.ptp(extremes)
            # Nor is one that starts quietly, or whose noise has gone below its resolution.
            recent = line[max(start - NEARBY, 0) : start + 1]
            suspect &= tracked or bool(noise_level(interpolated(recent)) > least)
        else:  # without noise, only a run that ends by catching up is suspect
            usual = max(2 * (after[1:].max(initial=0) + least), SMALLEST * np.ptp(extremes))
            asked = np.ptp(np.diff(wanted[start : stop + 2]))
            suspect = tracked and start > 0 and len(after) > 2 and after[0] > max(usual, 3 * asked)
        if suspect:
            yield "saturated" if line[start] in extremes else "frozen", range(start + 1, stop + 1)


def _is_noisy(line: Array, resolution: float) -> bool:
    """Whether white noise shows: a smooth signal does not bend to and fro."""
    bends = np.diff(line, 2)
    rough = noise_level(line) > max(1e-3 * np.ptp(line), resolution)
    return bool(rough and np.mean(bends[1:] * bends[:-1] < 0) > 0.5)


def _resolution(line: Array) -> float:
    """The least change that a coarse sensor shows; zero if it shows many different ones."""
    levels = np.unique(line[:100_000])
    steps = np.diff(levels)
    return float(np.median(steps)) if 4 < len(levels) < min(len(line), 100_000) / 2 else 0.0
