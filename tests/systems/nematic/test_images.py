"""Measured directors: images of filaments, masks, blank frames, and the wrong unit or edges."""

import math
import warnings

import numpy as np
import pytest
import tifffile
import torch

from systems import defect_pair, director_angle, director_field, find_defects, track_defects

Y, X = np.indices((48, 64))
COMET = np.arctan2(Y - 20.3, X - 30.6) / 2
PATH = np.linspace((8.5, 10.5), (8.5, 20.5), 6)


def apart(one, other):
    """The angle between two directors, in degrees."""
    return np.degrees(np.abs(np.angle(np.exp(2j * (np.asarray(one) - other)))) / 2)


def movie():
    return torch.stack([defect_pair((40, 40), (28.5, 16.5), point) for point in PATH])


@pytest.mark.parametrize("angle", [0.0, 0.4, 1.2, math.pi / 2, -0.9])
@pytest.mark.parametrize("brightness", [1e-6, 3e4])
def test_stripes_give_their_angle(angle, brightness):
    stripes = brightness * (2 + np.sin(Y * math.cos(angle) - X * math.sin(angle)))
    assert apart(director_angle(stripes, 3), angle)[12:-12, 12:-12].max() < 0.1


def test_rings_run_around_their_centre_in_each_frame_of_a_stack():
    radius = np.hypot(X - 30, Y - 22)
    rings = (1000 + 500 * np.sin(radius)).astype(np.uint16)
    found = director_angle(np.stack([rings, 0 * rings + 7]), 2)
    assert np.median(apart(found[0], np.arctan2(Y - 22, X - 30) + math.pi / 2)) < 0.5
    assert found[1].isnan().all()


def test_the_rim_of_a_mask_is_no_filament():
    image = 100 + np.sin(Y - X)
    image[:, :20] = np.nan
    found = director_angle(image, 3)
    assert np.array_equal(found.isnan(), X < 20)
    assert apart(found, math.pi / 4)[12:-12, 20:-12].max() < 0.5


def test_a_real_frame_agrees_with_the_polarising_microscope(shared_data):
    from scipy.ndimage import gaussian_filter

    angle = tifffile.imread(shared_data / "nematic_polscope.tif") * (-math.pi / 18000)
    truth = np.angle(gaussian_filter(np.exp(2j * angle), 4)) / 2
    found = director_angle(tifffile.imread(shared_data / "nematic_fluorescence.tif"))
    assert np.median(apart(found, truth)) < 10


@pytest.mark.parametrize("smooth", [0, 2])
def test_a_mask_hides_its_defects_and_makes_none(smooth):
    def found(mask):
        field = director_field(np.where(mask, np.nan, COMET))
        return find_defects(field, smooth=smooth, periodic=False).position

    np.testing.assert_allclose(found(X < 15), [[30.6, 20.3]], atol=0.2)
    assert len(found(np.hypot(X - 30, Y - 20) < 4)) == 0


def test_degrees_are_noticed():
    with pytest.raises(ValueError, match="degrees"):
        director_field(np.degrees(COMET))
    with pytest.warns(UserWarning, match="degrees"):
        director_field(np.full((8, 8), 45.0))
    with pytest.warns(UserWarning, match="degrees"):  # a random start, in radians
        director_field(np.random.default_rng(0).normal(0, 5, (20, 20)))


def test_edges_are_noticed_and_a_defect_on_the_seam_is_not_one():
    with pytest.warns(UserWarning, match="periodic=False"):
        find_defects(director_field(COMET))
    with pytest.warns(UserWarning, match="periodic=False"):
        track_defects(director_field(COMET)[None], smooth=2)
    with warnings.catch_warnings(action="error"):
        find_defects(director_field(COMET), periodic=False)
        for x in np.linspace(-0.5, 1, 7):
            find_defects(defect_pair((24, 24), (x, 23.5), (x, 9.5)))


@pytest.mark.parametrize("blank", [math.nan, 0.0, director_field(torch.zeros(40, 40))])
@pytest.mark.parametrize("rows", [[2], [2, 3], [5]])
def test_a_track_outlasts_blank_frames(blank, rows):
    frames, wanted = movie(), PATH.copy()
    frames[rows], wanted[rows] = blank, math.nan
    tracks = track_defects(frames, PATH[0])
    np.testing.assert_allclose(tracks.position[:, 0], wanted, atol=0.1)
    assert tracks.newborn.isnan().all()


@pytest.mark.parametrize("start", [None, PATH[0]])
def test_the_first_frame_may_be_blank(start):
    frames = movie()
    frames[0] = math.nan
    tracks = track_defects(frames, start)
    np.testing.assert_allclose(tracks.position[1:, 0], PATH[1:], atol=0.1)
    assert tracks.position[0].isnan().all() and tracks.newborn.isnan().all()


def test_a_defect_passes_behind_a_mask_in_one_member_of_a_batch():
    frames = torch.stack([movie(), movie()], 1)
    frames[:, 1, :, 14:18, 5:12] = math.nan
    clear, masked = track_defects(frames, PATH[0]).position[:, :, 0].unbind(1)
    np.testing.assert_allclose(clear, PATH, atol=0.1)
    assert masked[:, 0].isnan().tolist() == [False, False, True, True, False, False]
    assert torch.equal(masked[4:], clear[4:])


def test_a_track_does_not_wait_for_ever():
    frames = movie()[[0] * 8]
    frames[1:7] = math.nan
    assert track_defects(frames).position[7].isnan().all()
