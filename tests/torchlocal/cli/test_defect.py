from pathlib import Path

import numpy as np
import pytest

from systems import ActiveNematic, defect_pair, track_defects
from tests.torchlocal.cli import lab
from torchlocal.lab.options import SETTINGS
from torchlocal.lab.tasks import DefectTask
from torchlocal.tables import Series

CORNER = np.array([[500.0, -200.0], [500.0, -150.0], [460.0, -150.0]])
LEARN = "learn defect path.csv --out run"


def plan(points, **settings):
    return DefectTask.plan(Series("path.csv", np.array(points)), SETTINGS["defect"] | settings)


def play(folder="run", **material):
    """The track under a run's activity, in the file's unit, from its summary alone."""
    settings, activity = lab.summary(folder)["settings"], np.load(f"{folder}/protocol.npy")
    steered, partner = settings["pair"]
    ends = (steered, partner) if settings["charge"] > 0 else (partner, steered)
    field = ActiveNematic(defect_pair(settings["grid"], *ends), 4)()[-1]
    trial = ActiveNematic(field, len(activity), **material).simulate(activity)
    cells = track_defects(trial, steered).position[:, 0].numpy()
    return cells / settings["scale"] + settings["origin"]


@pytest.fixture
def corner(cli, blank_pictures):
    lab.table("path.csv", [0, 5, 9], CORNER, header="t (s),x (µm),y (µm)")


@pytest.mark.parametrize("charge", [-0.5, 0.5])
def test_the_defect_passes_the_waypoints_on_time(cli, corner, charge):
    cli(f"{LEARN} --charge {charge} --steps 45 --trials 40")
    assert cli.err == ""
    np.testing.assert_allclose(play()[[0, 25, 45]], CORNER, atol=2.5)  # a quarter of a cell


def test_the_layout_does_not_depend_on_place_or_unit():
    ours, theirs = plan(CORNER), plan(1e-6 * CORNER + 0.3)
    assert ours.settings["grid"] == theirs.settings["grid"]
    np.testing.assert_allclose(
        ours.to_model(ours.target), theirs.to_model(theirs.target), atol=1e-6
    )


def test_a_long_path_is_shrunk_unless_a_scale_is_given():
    square = 28.0 * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    assert plan(square).steps <= 160 < plan(square, scale=1.0).steps


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--scale 1000", ["GiB", "--scale"]),
        ("--scale 1 --grid 32 32", ["spans 40 by 50", "--grid"]),
        ("--partner 9000 0", ["outside", "--grid"]),
        ("--partner 520 -200", ["annihilate", "--partner"]),
    ],
)
def test_an_impossible_layout_is_refused(cli, corner, flags, words):
    cli.refuses(f"{LEARN} {flags}", "path.csv", *words)
    assert not Path("run").exists()


def test_a_path_too_fast_for_the_bounds_is_reported(cli, corner):
    cli(f"{LEARN} --steps 12 --bounds -0.3 0.3 --trials 10")
    assert "bound" in cli.err and cli.err.startswith("torchlocal: warning: ")
    assert np.abs(np.load("run/protocol.npy")).max() == pytest.approx(0.3)


@pytest.mark.parametrize(("charge", "trials"), [(-0.5, 6), (0.5, 13)])
def test_a_track_with_gaps_refines_the_activity(cli, corner, charge, trials):
    cli(f"{LEARN} --steps 45 --charge {charge}")
    kept = np.r_[:12, 18:46]
    for _ in range(trials):
        track = np.column_stack([np.linspace(0, 9000, 46), play(friction=13.0)])
        cli(f"refine run {lab.table('seen.csv', track[kept], header='t (ms),x (µm),y (µm)')}")
    assert "no position at 6 of" in cli.out
    errors = [entry["rms_error"] for entry in lab.summary()["apparatus"]]
    assert errors[-1] < errors[0] / 8
    cli(f"refine run {lab.table('lost.csv', track[:20], header='t (ms),x (µm),y (µm)')}")
    assert "lost" in cli.err
    cli.refuses("refine run path.csv --smooth 1", "--smooth", "defect")
