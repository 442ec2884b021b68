"""A defect run that reads the microscope's images and writes the projector's."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import map_coordinates

from systems import ActiveNematic, defect_pair, track_defects
from tests.torchlocal.cli import lab
from torchlocal.lab.tasks import DefectTask

LEARN = "learn defect path.csv --out run --steps 12 --trials 4"
HEADER = "t (s),x (µm),y (µm)"
PIXEL = 0.25  # µm, in a camera whose first pixel lies at (0, 0)


def angles(fields, origin=(0, 0), scale=1.0, shape=(160, 200)):
    """What the camera sees of periodic `fields`."""
    cells = (PIXEL * np.indices(shape) - np.reshape(origin[::-1], (2, 1, 1))) * scale
    orders = (fields[:, 0] - fields[:, 2] + 2j * fields[:, 1]).numpy()
    seen = [map_coordinates(order, cells, order=1, mode="grid-wrap") for order in orders]
    return (np.angle(seen) / 2).astype(np.float32)


def filaments(angle, seed):
    """Noise, smeared along the director."""
    noise = np.random.default_rng(seed).normal(size=angle.shape)
    along, pixels = np.array([np.sin(angle), np.cos(angle)]), np.indices(angle.shape)
    steps = (map_coordinates(noise, pixels + s * along, order=1) for s in range(-5, 6))
    return (2000 + 100 * sum(steps)).astype(np.uint16)


def save(name, frames, **metadata):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 500, "tunit": "ms"} | metadata
    tifffile.imwrite(name, frames, imagej=True, resolution=(1 / PIXEL,) * 2, metadata=metadata)


@pytest.fixture
def trial(cli, blank_pictures):
    """A run, the fields of a trial in a slower material, and the rms error of that trial."""
    lab.table("path.csv", [0, 6], [[12, 18], [12, 21]], header=HEADER)
    cli(f"{LEARN} --grid 40 48")
    settings = lab.summary()["settings"]
    field = ActiveNematic(defect_pair(settings["grid"], *settings["pair"][::-1]), 4)()[-1]
    fields = ActiveNematic(field, 12, friction=25.0).simulate(np.load("run/protocol.npy"))
    places = track_defects(fields, settings["pair"][0]).position[:, 0].numpy() + settings["origin"]
    misses = np.linalg.norm(places - np.linspace([12, 18], [12, 21], 13), axis=1)
    assert misses.max() > 1
    return fields, angles(fields, settings["origin"]), math.sqrt(np.mean(misses**2))


def error_from(cli, flags):
    shutil.copytree("run", "copy", dirs_exist_ok=True)
    cli(f"refine copy seen.tif {flags}")
    return lab.summary("copy")["apparatus"][0]["rms_error"]


def test_every_kind_of_stack_gives_the_track(cli, trial):
    fields, seen, error = trial
    save("seen.tif", seen)
    assert error_from(cli, "") == pytest.approx(error, abs=0.1)
    tifffile.imwrite("seen.tif", np.degrees(seen) % 180)
    cli.refuses("refine run seen.tif", "--pixel-size")
    assert error_from(cli, f"--pixel-size {PIXEL}") == pytest.approx(error, abs=0.1)
    tifffile.imwrite("seen.tif", (-100 * np.degrees(seen[::2, 8:, 4:]) % 18000).astype(np.uint16))
    flags = f"--pixel-size {PIXEL} --corner 1 2"
    cli.refuses(f"refine run seen.tif {flags}", "7 frames", "--dt")
    cli.refuses(f"refine run seen.tif {flags} --dt 1", "wrap", "--angles")
    cli.refuses(f"refine run seen.tif {flags} --dt 1 --angles 0.01", "no -0.5 defect")
    assert error_from(cli, f"{flags} --dt 1 --angles -0.01") == pytest.approx(error, abs=0.1)
    box = np.angle(fields[:, 0] - fields[:, 2] + 2j * fields[:, 1]) / 2
    tifffile.imwrite("seen.tif", box)
    assert error_from(cli, "") == pytest.approx(error, abs=0.1)
    images = np.array([filaments(angle, seed) for seed, angle in enumerate(seen)])
    images[5] = np.random.default_rng(0).poisson(100, images[5].shape)  # the shutter was closed
    save("seen.tif", images)
    assert error_from(cli, "") == pytest.approx(error, abs=0.3)
    assert "1 blank frame" in cli.out and "12 of 13 frames" in cli.out
    cli.refuses(f"refine run {shutil.copy('run/protocol.tif', 'copy.tif')}", "activity")
    cli.refuses("refine run path.csv --angles degrees", "TIFF")


@pytest.mark.parametrize("bounds", ["", "--bounds 0 5", "--bounds -1 3", "--bounds -inf 0"])
def test_the_projectors_stack_decodes_to_the_protocol(cli, blank_pictures, bounds):
    lab.table("path.csv", [0, 600], [[120, 180], [120, 210]], header="t (ms),x (nm),y (nm)")
    cli(f"{LEARN} --grid 40 48 {bounds}")
    activity, settings = np.load("run/protocol.npy"), lab.summary()["settings"]
    with tifffile.TiffFile("run/protocol.tif") as tiff:
        grey, stated, resolution = tiff.asarray(), tiff.imagej_metadata, tiff.pages[0].resolution
    played = stated["c0"] + stated["c1"] * grey.astype(float)
    assert grey.dtype == np.uint8 and np.ptp(grey) > 20
    assert np.abs(played - activity).max() < stated["c1"] < 0.1
    assert np.abs(played[np.abs(activity) < 1e-4]).max() < 1e-9
    low, high = map(float, bounds.split()[1:] or (-12, 12))
    assert low - 1e-9 <= played.min() and played.max() <= high + 1e-9
    assert (stated["unit"], stated["finterval"]) == ("um", pytest.approx(0.05))
    assert resolution == pytest.approx((100, 100))
    assert -10 * stated["xorigin"] == pytest.approx(settings["origin"][0])


def test_a_users_own_stack_is_set_aside(cli, trial):
    Path("run/protocol.tif").write_text("mine")
    save("seen.tif", trial[1])
    cli("refine run seen.tif")
    assert Path("run/protocol.tif.1.bak").read_text() == "mine"


@pytest.mark.parametrize(("start", "charge"), [((10.5, 20.5), -0.5), ((36.5, 18.5), 0.5)])
def test_learning_starts_from_a_measured_frame(cli, blank_pictures, start, charge):
    truth = ActiveNematic(defect_pair((40, 50), (36.5, 18.5), (10.5, 20.5), 0.7), 4)()[-1]
    save("first.tif", angles(truth[None]))
    start = track_defects(truth[None], start).position[0, 0].numpy()
    path = np.linspace(start, np.add(start, (0, 3)), 13)
    lab.table("path.csv", [0, 6], path[[0, -1]], header=HEADER)
    cli(f"{LEARN} --trials 20 --frame first.tif")
    settings = lab.summary()["settings"]
    assert (settings["charge"], settings["grid"]) == (charge, [40, 50])
    played = ActiveNematic(truth, 12).simulate(np.load("run/protocol.npy"))
    assert np.abs(track_defects(played, start).position[-1, 0].numpy() - path[-1]).max() < 1
    Path("first.tif").unlink()  # the run keeps the field
    save("seen.tif", angles(played))
    cli("refine run seen.tif")
    assert lab.summary()["apparatus"][0]["rms_error"] < 0.6


def test_a_path_must_start_at_a_defect_of_the_frame(cli):
    save("first.tif", angles(defect_pair((40, 50), (36.5, 18.5), (10.5, 20.5))[None]))
    lab.table("path.csv", [0, 6], [[20, 30], [20, 33]], header=HEADER)
    cli.refuses(f"{LEARN} --frame first.tif", "first.tif", "nearest is at (10.")
    cli.refuses("learn defect first.tif --out run", "--frame")
    with pytest.raises(ValueError, match="no TIFF"):
        DefectTask.read("path.csv", {"frame": "path.csv"})
