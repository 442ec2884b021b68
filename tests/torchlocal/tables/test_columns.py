"""Which columns and tracks are taken, and how a doubt is put to the user."""

import numpy as np
import pytest

from torchlocal.tables import read_matrix, read_path, read_trace

THREE = "Left (nm),Time (ms),Right (nm)\n5,0,1\n7,2,4\n6,4,2\n"
TRACKS = "frame,x,y,particle\n0,1,2,a\n0,5,6,b\n1,2,3,a\n1,6,8,b\n"


@pytest.mark.parametrize("position", [3, "3", "Right (nm)", "right", " RIGHT [nm]"])
def test_a_column_by_name_or_number(saved, position):
    trace = read_trace(saved(THREE), position=position)
    assert (trace.values.tolist(), trace.names, trace.time_name) == ([1, 4, 2], ("Right",), "Time")
    assert trace.notes == (
        "Took time from column 2 'Time' (ms), position from column 3 'Right' (nm).",
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (THREE, {}, "1 'Left', 3 'Right' with --position"),
        (THREE, {"position": "middle"}, "no column is called 'middle'"),
        (THREE, {"position": "Right (µm)"}, "no column is called"),
        (THREE, {"position": 0}, "no column is called '0'"),
        (THREE, {"position": 4}, "1 'Left', 2 'Time', 3 'Right'"),
        (THREE, {"position": 2, "time": 2}, "twice"),
        (THREE, {"position": 1, "track": 1}, "leave out --track"),
        (THREE, {"dt": float("nan")}, "--dt is nan"),
        (THREE, {"decimal": ";"}, "--decimal is ';'"),
        ("t,x,x\n0,1,2\n1,2,3\n", {"position": "x"}, "several columns are called 'x'"),
        ("t,x,y\n0,1,2\n1,2,3\n", {}, "2 'x', 3 'y' with --position"),
        ("0 0\n0.1 2\n0.2 4\n", {}, "1 (0 0.1 0.2 ...), 2 (0 2 4 ...) with --time"),
        ("-0.1 0\n0 2\n0.1 4\n", {}, "with --time"),
        ("time\n0\n0.1\n", {}, "no column of positions"),
        (TRACKS, {}, "2 tracks; choose from a, b with --track"),
        (TRACKS, {"track": "c"}, "no track 'c'"),
    ],
)
def test_a_doubt_lists_the_choices_and_the_flag(saved, refusal, text, options, message):
    assert message in refusal(saved(text), **options)


def test_a_temperature_is_not_a_time(saved):
    trace = read_trace(saved("T (K),delay (ms),x\n290,0,5\n291,2,3\n292,4,4\n"))
    assert (trace.time_name, trace.dt) == ("delay", 2)


def test_a_ramp_of_positions_is_not_a_time(saved):
    assert read_trace(saved("x,when\n0,0\n2,0.1\n4,0.2\n")).dt == 0.1
    assert read_trace(saved("0 7\n2 5\n4 6\n"), position=2, dt=0.1).time_name == ""


def test_without_times_the_step_is_asked_for(saved, refusal):
    path = saved("1.5\n2.5\n")
    assert read_trace(path).times is None
    assert "--dt" in refusal(path, lambda path: read_trace(path).step())


def test_frames_take_their_duration_from_dt(saved):
    path = saved("frame,x\n4,1\n5,3\n7,4\n")
    assert (read_trace(path).dt, read_trace(path).time_unit) == (1, "frame")
    assert read_trace(path, dt=0.5).times.tolist() == [2, 2.5, 3, 3.5]


def test_a_dt_that_contradicts_the_times(saved, refusal):
    path = saved("time,x\n0,1\n0.1,3\n0.2,4\n")
    assert "--time none" in refusal(path, dt=0.2)
    assert read_trace(path, dt=0.1).dt == 0.1
    assert read_trace(path, dt=0.2, time="none").dt == 0.2


def test_a_path_of_one_track_in_cells(saved):
    path = read_path(saved(TRACKS), track="b", scale=0.5)
    assert (path.values.tolist(), path.times.tolist()) == ([[2.5, 3], [3, 4]], [0, 1])


def test_waypoints_keep_their_uneven_times(saved):
    path = read_path(saved("Y (nm),t,X (µm)\n1000,0,5\n3000,10,6\n2000,100,9\n"))
    assert path.values.tolist() == [[5, 1], [6, 3], [9, 2]]
    assert (path.times.tolist(), path.dt, path.unit) == ([0, 10, 100], None, "µm")


def test_two_bare_columns_are_x_and_y(saved, refusal):
    assert read_path(saved("0 5\n1 5\n2 5\n")).values.tolist() == [[0, 5], [1, 5], [2, 5]]
    three = saved("3 5 1\n1 4 9\n2 5 0\n")
    assert "--x COL --y COL" in refusal(three, read_path)
    assert read_path(three, x=3, y=1).values.tolist() == [[1, 3], [9, 1], [0, 2]]


PROBABILITIES = np.array([[0.1, 0.9], [0.2, 0.8], [0.3, 0.7], [0.4, 0.6]])


@pytest.mark.parametrize(
    ("header", "leading", "dt"),
    [
        ("", [], None),
        ("A,B", [], None),
        ("", [[0, 0.5, 1, 1.5]], 0.5),
        ("step,A,B", [[0, 1, 2, 3]], 1),
        (",A,B", [[0, 1, 2, 3]], None),
        (",time,A,B", [[0, 1, 2, 3], [0, 0.5, 1, 1.5]], 0.5),
    ],
)
def test_rising_probabilities_are_told_from_a_time(tmp_path, header, leading, dt):
    rows = np.column_stack([*leading, PROBABILITIES])
    np.savetxt(tmp_path / "p.csv", rows, "%g", ",", header=header, comments="")
    matrix = read_matrix(tmp_path / "p.csv")
    assert (matrix.values.tolist(), matrix.dt) == (PROBABILITIES.tolist(), dt)


def test_rising_heights_need_a_word_on_the_time(saved, refusal):
    path = saved("0 0 0\n0.5 1 2\n1 2 4\n1.5 3 6\n")
    assert "--time 1 or --time none" in refusal(path, read_matrix)
    for options, width in [({"time": 1}, 2), ({"time": "none"}, 3), ({"width": 2}, 2)]:
        assert read_matrix(path, **options).values.shape == (4, width)


def test_an_empty_column_of_a_matrix_is_not_dropped(saved, refusal):
    assert "column 3 'B'" in refusal(saved("t,A,B,C\n0,1,,2\n1,2,,3\n"), read_matrix)


@pytest.mark.parametrize("header", ["H,T", "NO,YES", "p(A),p(B)", "S,M"])
def test_states_are_not_taken_for_times_indices_or_units(saved, header):
    matrix = read_matrix(saved(f"{header}\n1,0\n0.75,0.25\n0.5,0.5\n"))
    assert (matrix.names, matrix.unit, matrix.times) == (tuple(header.split(",")), "", None)


@pytest.mark.parametrize("header", ["", "t A B"])
def test_tiny_times_beside_probabilities(tmp_path, header):
    np.savetxt(tmp_path / "p", np.c_[np.arange(4) * 1e-8, PROBABILITIES], header=header)
    matrix = read_matrix(tmp_path / "p")
    assert (matrix.values.tolist(), matrix.dt) == (PROBABILITIES.tolist(), 1e-8)


@pytest.mark.parametrize(
    "shape", [np.sin, np.square, np.sign, np.tanh, np.zeros_like, lambda t: t.clip(0, 4.5)]
)
@pytest.mark.parametrize("rows", [11, 501, 30_001])
def test_smooth_targets_need_no_header(tmp_path, shape, rows):
    times = np.linspace(0, 5, rows)
    np.savetxt(tmp_path / "target", np.c_[times, shape(times)])
    assert np.array_equal(read_trace(tmp_path / "target").values, shape(times))


@pytest.mark.parametrize("cell", ["(0.05)", "5-", "5%"])
def test_a_last_column_in_another_notation_is_not_dropped(saved, refusal, cell):
    assert "column 3 'B'" in refusal(saved(f"t,A,B\n0,1,{cell}\n1,2,{cell}\n"), read_matrix)


def test_a_named_ramp_is_no_time_unless_the_user_says_so(saved, refusal):
    path = saved("A,B\n0.1,0.3\n0.2,0.2\n0.3,0.3\n0.4,0.1\n")
    assert "--time 1 or --time none" in refusal(path, read_matrix)


@pytest.mark.parametrize("header", ["bead,time,x", "Position,time,X", "target,time,x"])
def test_a_name_that_may_be_a_label_does_not_win_over_x(saved, refusal, header):
    assert "--position" in refusal(saved(f"{header}\n3,0,0.5\n3,1,0.7\n3,2,0.6\n"))


def test_a_count_of_samples_under_x_is_not_taken_unasked(saved, refusal):
    rows = "".join(f"{row},{np.sin(row)}\n" for row in range(20))
    assert "1 'X', 2 'CH1'" in refusal(saved(f"X,CH1\n{rows}"), dt=0.1)
    assert read_trace(saved(f"X,CH1\n{rows}"), dt=0.1, position="X").values[-1] == 19


@pytest.mark.parametrize(("last", "is_reported"), [(2, False), (5, True)])
def test_an_index_that_skips_rows_is_reported(saved, last, is_reported):
    trace = read_trace(saved(f",x\n0,0.5\n1,0.7\n{last},0.6\n"), dt=0.1)
    assert any("skip (first at line 4)" in note for note in trace.notes) == is_reported


def test_named_rows_are_read_as_columns(saved):
    trace = read_trace(saved("x (Å),4,1,5,9,2,6,5,3\ntime (ps),0,2,4,6,8,10,12,14\n"))
    assert trace.values.tolist() == [4, 1, 5, 9, 2, 6, 5, 3]
    assert (trace.dt, trace.time_unit, trace.unit) == (2, "ps", "Å")


def test_a_data_frame_of_heights_with_times_and_places(saved):
    heights = read_matrix(saved(",-0.5,0.0,0.5\n0.0,0,0,0\n0.1,1,2,3\n0.2,2,4,6\n"))
    assert (heights.values.tolist(), heights.dt) == ([[0, 0, 0], [1, 2, 3], [2, 4, 6]], 0.1)


def test_a_table_that_begins_in_the_second_column_keeps_its_first_row(saved):
    assert read_matrix(saved(",0.1,0.2,0.7\n,0.1,0.5,0.4\n")).values.shape == (2, 3)


@pytest.mark.parametrize("order", [[*range(9), *range(8, 20)], [*range(8), 9, 8, *range(10, 20)]])
def test_a_nameless_time_with_a_faulty_row_is_no_height(tmp_path, order):
    times = np.arange(20) / 10
    heights = np.c_[np.sin(5 * times), np.cos(5 * times)]
    np.savetxt(tmp_path / "heights", np.c_[times, heights][order])
    np.testing.assert_allclose(read_matrix(tmp_path / "heights").values, heights)
