import numpy as np
import pytest
import torch

from systems import defect_pair, director_field, track_defects

ALIGNED = director_field(torch.zeros(32, 32))


def pair(plus, minus):
    return defect_pair((32, 32), np.mod(plus, 32), np.mod(minus, 32))


def two_pairs(first, second):
    one, other = (torch.complex(f[0] - f[2], 2 * f[1]) for f in (first, second))
    return director_field((one * other).angle() / 2)


def test_a_track_runs_on_across_both_edges():
    path = np.linspace((4.3, 27.2), (-5.7, 38.2), 8)
    tracks = track_defects([pair((16.5, 16.5), point) for point in path])
    assert tracks.charge.tolist() == [-0.5, 0.5]
    np.testing.assert_allclose(tracks.position[:, 0], path, atol=0.1)
    np.testing.assert_allclose(tracks.position[:, 1], 16.5, atol=0.1)
    assert tracks.newborn.isnan().all()


def test_start_chooses_the_defects_and_their_order():
    tracks = track_defects([pair((24.5, 8.5), (8.5, 8.5))], [(23, 9), (9, 9)])
    assert tracks.charge.tolist() == [0.5, -0.5]


def test_a_track_keeps_its_charge_when_the_other_defect_is_nearer():
    tracks = track_defects([pair((14.5, 8.5), (8.5, 8.5)), pair((9.5, 8.5), (4.5, 8.5))], (8, 8))
    assert float(tracks.position[1, 0, 0]) == pytest.approx(4.5, abs=0.2)


def test_an_annihilated_defect_stays_gone_when_another_is_born():
    frame = pair((14.5, 8.5), (8.5, 8.5))
    tracks = track_defects([frame, ALIGNED, frame])
    assert tracks.position.isnan().flatten(1).all(1).tolist() == [False, True, True]
    assert tracks.orientation[1:].isnan().all()
    assert tracks.newborn[:, 0].isnan().tolist() == [True, True, False]


def test_a_track_does_not_take_over_its_neighbour():
    stays, goes = pair((24.5, 8.5), (8.5, 8.5)), pair((14.5, 13.5), (8.5, 13.5))
    tracks = track_defects([two_pairs(stays, goes), stays], [(8.5, 8.5), (8.5, 13.5)])
    assert tracks.position[1, :, 0].isnan().tolist() == [False, True]


def test_a_newborn_is_placed_at_the_new_pair():
    old, new = pair((24.5, 8.5), (8.5, 8.5)), pair((18.5, 24.5), (14.5, 24.5))
    newborn = track_defects([old, two_pairs(old, new)]).newborn[1]
    assert newborn.tolist() == pytest.approx([16.5, 24.5], abs=2.5)


def test_batch_members_are_tracked_as_if_alone():
    members = [
        torch.stack([pair((24.5, 8.5), (8.5, y)), last])
        for y, last in [(8.5, ALIGNED), (10.5, pair((23.5, 8.5), (9.5, 11.5)))]
    ]
    together = track_defects(torch.stack(members, 1), (8, 9)).position
    alone = torch.stack([track_defects(member, (8, 9)).position for member in members], 1)
    torch.testing.assert_close(together, alone, equal_nan=True)


@pytest.mark.parametrize(
    ("frame", "start", "message"),
    [
        (pair((24.5, 8.5), (8.5, 8.5)), (16, 24), r"start \(16, 24\).*\(8.5, 8.5\), \(24.5, 8.5\)"),
        (pair((24.5, 8.5), (8.5, 8.5)), [(8, 8), (10, 8)], r"of its own.*\(10, 8\)"),
        (pair((24.5, 8.5), (8.5, 8.5)), [(8, 8), (8, 8)], r"of its own.*\(8, 8\)"),
        (ALIGNED, (8, 8), "no defects at all"),
        (ALIGNED, (8, 8, 8), "start has shape"),
        (ALIGNED[0], None, "trajectory has shape"),
    ],
)
def test_bad_input_is_named(frame, start, message):
    with pytest.raises(ValueError, match=message):
        track_defects([frame], start)
