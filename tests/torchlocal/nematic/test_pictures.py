import math

import numpy as np
import pytest
import torch
from PIL import Image, ImageSequence

from experiments._nematic import MINUS, pull
from systems import ActiveNematic, director_field, find_defects
from torchlocal import DefectRule, train
from torchlocal.plots import glyphs, nematic, pictures
from torchlocal.plots.style import figure


@pytest.fixture
def rule(small):
    system = ActiveNematic(small, 6)
    rule = DefectRule(system, find_defects(small).position[MINUS] + pull(2, math.pi / 2, 6))
    train(system, rule, 2)
    return rule


def test_a_panel_shows_the_activity_paths_and_defects_of_its_row(rule):
    _, axes = figure()
    image = nematic.draw(axes, rule, 4)
    np.testing.assert_array_equal(image.get_array(), rule.system.protocol.detach()[3].numpy())
    wanted, achieved, *defects = (line.get_xydata() for line in axes.lines)
    np.testing.assert_allclose(wanted, rule.target[:, 0].numpy())
    np.testing.assert_allclose(achieved, rule.positions[:5, 0].numpy())
    np.testing.assert_allclose(
        np.concatenate(defects), find_defects(rule.trial[4]).position.numpy()
    )
    with pytest.raises(ValueError, match="from 0 to 6"):
        nematic.draw(axes, rule, 7)


def test_rods_lie_along_the_director_of_their_own_cell():
    _, axes = figure()
    angle = torch.rand(5, 7) - 0.5
    glyphs.director(axes, director_field(angle))
    for start, end in axes.collections[0].get_segments():
        x, y = np.rint((start + end) / 2).astype(int)
        assert math.atan2(*(end - start)[::-1]) == pytest.approx(float(angle[y, x]), abs=1e-5)


def test_a_path_over_the_edge_comes_back_on_the_other_side():
    _, axes = figure()
    glyphs.path(axes, torch.tensor([[[2.0, 3.0]], [[-2.0, 3.0]]]), (10, 8))
    assert sorted(line.get_xdata().tolist() for line in axes.lines) == [[2, -2], [12, 8]]


def test_measured_positions_are_drawn_without_a_director(rule):
    rule.observe(rule.positions.index_fill(0, torch.tensor(2), math.nan))
    panel = pictures(rule)["protocol"].axes[0]
    assert panel.images
    assert not panel.collections


def test_the_gif_holds_the_frames(rule, tmp_path):
    movie = nematic.frames(rule, most=4)
    nematic.save_gif(movie, tmp_path / "movie.gif")
    with Image.open(tmp_path / "movie.gif") as gif:
        saved = np.stack([np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)])
    assert len(saved) == 4
    assert (
        np.abs(saved - movie.astype(int)).mean()
        < 0.5 * np.abs(np.diff(movie.astype(int), axis=0)).mean()
    )
    assert (saved[:, 0, -1] == 255).all()
    with pytest.raises(ValueError, match="give bytes"):
        nematic.save_gif(movie / 255, tmp_path / "movie.gif")
