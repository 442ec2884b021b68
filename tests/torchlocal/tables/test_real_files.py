"""Files from other people's instruments, against a plain parse that knows their layout."""

import csv

import numpy as np
import pytest

from torchlocal.tables import read_path, read_trace


def test_a_bead_in_a_moving_trap(shared_data, refusal):
    path = shared_data / "moving_trap.txt"
    assert "--position" in refusal(path)
    for options in {"time": 3}, {}:
        trace = read_trace(path, position=2, **options)
        assert np.array_equal(trace.values, np.loadtxt(path)[:, 1])
        assert trace.dt == 1 / 145


@pytest.mark.parametrize(
    ("name", "separator", "fields", "tracks"),
    [
        ("trackmate_spots.csv", ",", "TRACK_ID FRAME POSITION_X POSITION_Y", "1, 9, 28"),
        ("mosaic_tracks.csv", "\t", "Trajectory Frame x y", "1, 2, 3, 4, 5, 6"),
    ],
)
def test_every_track_of_an_export(shared_data, refusal, name, separator, fields, tracks):
    path, (identity, *columns) = shared_data / name, fields.split()
    assert f"{tracks} with --track" in refusal(path, read_path)
    rows = list(csv.DictReader(path.read_text().splitlines(), delimiter=separator))
    for track in tracks.split(", "):
        spots = np.array(
            sorted([float(r[c]) for c in columns] for r in rows if r[identity] == track)
        )
        found = read_path(path, track=track, scale=0.1)
        assert np.array_equal(found.times, spots[:, 0])
        assert np.array_equal(found.values, spots[:, 1:] * 0.1)
        trace = read_trace(path, track=track, position=columns[1], dt=0.5)
        assert trace.values == pytest.approx(np.interp(trace.times, spots[:, 0] / 2, spots[:, 1]))
