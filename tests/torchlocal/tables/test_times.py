"""Rounded, shuffled, repeated and missing times."""

import numpy as np
import pytest

from torchlocal.tables import read_trace


@pytest.fixture
def trace_file(saved):
    def write(times, values=None, stamp=".17g", header="time,x\n"):
        values = np.cos(np.arange(len(times))) if values is None else values
        rows = (f"{t:{stamp}},{x:.17g}\n" for t, x in zip(times, values, strict=True))
        return saved(header + "".join(rows))

    return write


@pytest.mark.parametrize("header", ["time,x\n", ""])
@pytest.mark.parametrize(
    ("rate", "stamp"),
    [(30, ".3f"), (30, ".2f"), (145, ".5g"), (145, ".2f"), (300, ".3f"), (400, ".3f"), (60, ".4g")],
)
def test_rounded_stamps_give_the_true_step_and_untouched_values(trace_file, rate, stamp, header):
    trace = read_trace(trace_file(np.arange(2000) / rate, stamp=stamp, header=header))
    assert trace.dt == pytest.approx(1 / rate, rel=1e-12)
    assert np.array_equal(trace.values, np.cos(np.arange(2000)))
    assert "even steps" in trace.notes[1]


def test_stamps_in_equal_pairs_could_be_two_tracks(trace_file, refusal):
    path = trace_file(np.arange(100) // 2 * 0.01)
    assert "line 3" in refusal(path) and "--dt" in refusal(path)
    assert read_trace(path, dt=0.005).values.shape == (100,)


@pytest.mark.parametrize("stamp", [".17g", ".3f"])
@pytest.mark.parametrize("lost", [[1], [50], [98], [20, 21, 22, 70]])
def test_lost_rows_are_bridged_and_not_closed_up(trace_file, lost, stamp):
    ticks = np.delete(np.arange(100), lost)
    trace = read_trace(trace_file(ticks / 30, 2.0 * ticks, stamp))
    assert trace.values == pytest.approx(2.0 * np.arange(100))
    assert f"Bridged {len(lost)} missing time" in trace.notes[-1]
    assert f"line {lost[0] + 2}" in trace.notes[-1]


def test_missing_values_are_bridged_inside_and_cut_at_the_ends(saved):
    trace = read_trace(saved("t,x\n0,\n1,2\n2,NaN\n3,#N/A\n4,8\n5,n/a\n"))
    assert (trace.times.tolist(), trace.values) == ([1, 2, 3, 4], pytest.approx([2, 4, 6, 8]))
    assert "4 rows with a missing value (first at line 2)" in trace.notes[1]


def test_shuffled_and_repeated_rows_are_mended_and_reported(saved):
    trace = read_trace(saved("t,x\n0,5\n2,7\n1,6\n2,7\n3,9\n"))
    assert trace.values.tolist() == [5, 6, 7, 9]
    assert (
        "backward at line 4" in trace.notes[1]
        and "repeated row (first at line 5)" in trace.notes[2]
    )


@pytest.mark.parametrize("header", ["time,x\n", "# no names\n"])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([*range(20), *range(19, 40)], "line 22: the time 19 is also at line 21"),
        ([*range(20), *range(20)], "line 22: the time 0 is also at line 2"),
        ([*range(20), 3.37, *range(21, 40)], "line 22: the time runs backward"),
        ([*range(30), 1e9], "line 32: no values lie between the times 29 and 1e+09"),
        ([*range(20), np.nan, *range(21, 40)], "line 22: the time is missing"),
    ],
)
def test_faulty_times_are_refused_at_their_line(trace_file, refusal, times, message, header):
    assert message in refusal(trace_file(times, header=header))


def test_uneven_times_are_interpolated(trace_file):
    times = np.random.default_rng(0).uniform(0.2, 1.8, 200).cumsum()
    trace = read_trace(trace_file(times, 3 * times))
    assert trace.values == pytest.approx(3 * trace.times)
    assert trace.times == pytest.approx(np.linspace(times[0], times[-1], len(trace.times)))
    assert "uneven" in trace.notes[1]
    assert read_trace(trace_file(times), dt=0.25).dt == 0.25


def test_a_few_waypoints_keep_their_corners(trace_file):
    trace = read_trace(trace_file([0, 1, 2, 10], [0, 4, 0, 8]))
    assert trace.values == pytest.approx([0, 4, *range(9)])


def test_a_tiny_dt_is_refused_before_it_fills_the_memory(trace_file, refusal):
    assert "larger --dt" in refusal(trace_file([0, 1, 2.7, 3.1]), dt=1e-12)


@pytest.mark.parametrize(("second", "metre"), [(1e-6, 1e-7), (1e-13, 1e-10), (1e9, 1e6)])
def test_the_units_make_no_difference(trace_file, second, metre):
    ticks = np.delete(np.arange(300), [7, 100])
    times, values = (ticks / 145).round(3), np.cos(ticks)
    plain = read_trace(trace_file(times, values))
    scaled = read_trace(trace_file(times * second, values * metre))
    assert scaled.dt / second == pytest.approx(plain.dt, rel=1e-12)
    assert scaled.values / metre == pytest.approx(plain.values)


def test_times_since_1970(trace_file):
    trace = read_trace(trace_file(1.7e9 + np.arange(500) * 1e-3, stamp=".3f"))
    assert (trace.dt, len(trace.values)) == (1e-3, 500)
