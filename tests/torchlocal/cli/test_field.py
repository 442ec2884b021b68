"""`learn field` and its `refine`, on a strip of material that is written here with scipy."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchlocal.lab
from systems import Sheet
from tests.torchlocal.cli import lab
from tests.torchlocal.cli.test_folder import results, states_on_the_way
from torchlocal import checkpoint
from torchlocal.core import progress
from torchlocal.lab.labels import Labels
from torchlocal.lab.tasks import projector

STEPS, NOISE = 30, 3


def strip(light, seed=None):
    """Counts of a mirrored camera with two pixels for each lamp."""
    lit = ndimage.gaussian_filter1d(light[..., ::-1].repeat(2, -1), 1.0)
    heat = signal.lfilter([0, 0.3], [1, -0.7], np.concatenate([lit, lit[:1]]), axis=0)
    noise = 0 if seed is None else np.random.default_rng(seed).normal(0, NOISE, heat.shape)
    return (200 + 1000 * heat + noise).round().astype(np.uint16)


TIME = np.linspace(0, 1, STEPS)[:, None, None]
WANTED = strip(np.tanh(5 * TIME) * np.exp(-((np.arange(48) - 15 - 18 * TIME) ** 2) / 50))


def save(name, movie):
    if name.endswith(".tif"):
        tifffile.imwrite(name, movie, photometric="minisblack")
    elif name.endswith(".npy"):
        np.save(name, movie)
    else:
        with h5py.File(name, "w") as file:
            file["camera/frames"], file["camera/time"] = movie, 0.25 * np.arange(len(movie))
    return name


def projected(path="run/protocol.tif"):
    """The light, by the calibration that ImageJ would apply."""
    with tifffile.TiffFile(path) as file:
        black, step = (file.imagej_metadata[name] for name in ("c0", "c1"))
        return black + step * file.asarray().astype(float).reshape(-1, *file.pages[0].shape)


@pytest.fixture(scope="module")
def three_trials(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    target = save(str(folder / "wanted.tif"), WANTED)
    run = torchlocal.lab.learn(
        "field", target, folder / "run", controls=(1, 48), bounds=(0, 2), dt=0.1
    )
    for seed in range(3):
        run.refine(strip(run.protocol, seed), draw=False)
    return folder


@pytest.fixture
def seen(three_trials, cli, blank_pictures):
    """The next movie of `run`, which has had three trials."""
    shutil.copytree(three_trials, ".", dirs_exist_ok=True)
    return strip(projected(), 3)


def test_the_loop_through_the_projectors_images(seen, cli):
    played = []
    for seed, kind in enumerate(["tif", "npy", "tif", "npy", "tif", "npy"], 3):
        played.append(np.load("run/protocol.npy"))
        assert (
            np.abs(tifffile.imread("run/protocol.tif").squeeze() / 127.5 - played[-1][:, 0]).max()
            < 0.004
        )
        cli(f"refine run {save(f'seen.{kind}', strip(projected(), seed))} --max-step 0.1")
    best = np.load(Path("run", lab.summary()["best_measured_protocol"]))
    assert lab.rms(strip(best) - WANTED.astype(float)) < 0.02 * lab.rms(WANTED - 200.0)
    assert np.abs(np.diff(played, axis=0)).max() <= 0.1
    assert np.array_equal(
        played, [np.load(f"run/protocols/protocol-00{n}.npy") for n in range(3, 9)]
    )
    kept = checkpoint.read("run/checkpoint.pt")["extras"]["run"]["protocols"]
    assert sum(len(one) > 0 for one in kept) <= 3


def test_hdf5_with_a_free_region_and_its_pictures(cli):
    def sheet(light, seed):
        glow = Sheet((14, 18), 16, 1, (10, 10), turn=0.2).simulate(light).numpy()
        return np.random.default_rng(seed).normal(glow, 1e-4)

    wanted = sheet(np.full((16, 10, 10), 0.3), 9)
    wanted[:, :4] = np.nan
    cli(f"learn field {save('$x_$.h5', wanted)} --controls 10 10 --bounds -1 1 --out run")
    run = torchlocal.lab.open("run")
    for seed in range(4):
        run.refine(sheet(run.protocol, seed), draw=False)
    movie = sheet(run.protocol, 4)
    movie[:, 8, 8] = np.nan
    cli(f"refine run {save('seen.h5', movie)}")
    first, *_, last = (trial["rms_error"] for trial in lab.summary()["apparatus"])
    assert last == pytest.approx(np.sqrt(np.nanmean((movie - wanted) ** 2)), rel=0.05)
    assert last < first / 4 and lab.summary()["dt"] == 0.25
    events = EventAccumulator("run", size_guidance={"images": 0}).Reload()
    with Image.open("run/result.gif") as film:
        assert film.n_frames == len(events.Images("apparatus/frames_5")) == 17
    cli.refuses(f"refine run {save('again.npy', movie)}", "same measurement as seen.h5")


FAULTS = {
    "size": (lambda movie: movie[..., ::2], "1 × 48 pixels, and the target 1 × 96"),
    "frames": (lambda movie: movie[1:], "30 frames, and the target 31"),
    "8 bits": (lambda movie: (movie // 16).astype("u1"), "8 bits a pixel, and the target 16"),
    "12 bits shifted": (lambda movie: movie * 16, "brighter"),
    "gain": (lambda movie: 16.0 * movie - 3000, "times as much as the target"),
    "black": (lambda movie: 0 * movie, "it is dark"),
    "projector off": (lambda movie: strip(np.zeros((STEPS, 1, 48)), 7), "it is dark"),
    "saturated": (lambda movie: (movie * 1.5 - 100).clip(0, 1023), "saturated"),
    "missing": (lambda movie: np.where(np.arange(96) < 60, np.nan, movie), "62% of it is NaN"),
    "infinite": (lambda movie: np.where(movie > 900, np.inf, movie), "infinite"),
    "target": (lambda movie: WANTED, "the target itself"),
}


@pytest.mark.parametrize(("spoil", "words"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_movie_is_refused_and_nothing_is_lost(seen, cli, spoil, words):
    before, played, done = lab.contents(), np.load("run/protocol.npy"), lab.summary()["refinements"]
    cli.refuses(f"refine run {save('bad.npy', spoil(seen))}", "bad.npy", words)
    if "is now smaller" in cli.err:  # which only an answer that is too large calls for
        assert (
            words in ("saturated", "times as much as the target")
            and lab.summary()["refinements"] == done
        )
        assert np.load("run/protocol.npy").max() <= played.max() / 2
    else:
        assert lab.contents() == before


def test_wrong_files_and_flags_are_refused(seen, cli):
    before, good = lab.contents(), save("seen.tif", seen)
    cli.refuses(f"refine run {shutil.copy('run/protocol.tif', 'light.tif')}", "protocol to play")
    cli.refuses(f"refine run {good} --dt 200ms", "0.2 s apart")
    cli.refuses(f"refine run {good} --start 1", "--start")
    cli.refuses(f"refine run {good} --bounds 0 3", "grey levels", "new run")
    assert lab.contents() == before
    cli.refuses("learn field wanted.tif --bounds -inf inf --out new", "--controls")
    cli.refuses(
        "learn field wanted.tif --controls 99999 99999 --bounds -inf inf --out new",
        "GiB",
        "--controls",
    )
    cli.refuses(
        f"learn field {save('one.tif', WANTED[0])} --controls 1 48 --bounds -inf inf --out new",
        "one image",
    )
    cli.refuses(
        f"learn field {save('dark.tif', 0 * WANTED)} --controls 1 48 --bounds -inf inf --out new",
        "black",
    )
    assert not Path("new").exists()
    cli(
        f"learn field {save('white.tif', WANTED.clip(0, 1023))} --controls 1 48 "
        "--bounds -inf inf --out new"
    )
    assert "saturated" in cli.err


def test_repeats_are_converted_and_averaged_without_their_faults(seen, cli):
    other = strip(projected(), 4)
    expected = lab.rms((seen + other) / 2 - WANTED)
    other[9] = 0
    movies = {"a.tif": seen, "b.npy": other, "c.npy": 0 * seen}
    files = [save(name, 16 * one) for name, one in movies.items()]
    cli(f"refine run {' '.join(files)} --factor 0.0625")
    assert "1 black frame" in cli.err and "Left out c.npy" in cli.err
    assert lab.summary()["apparatus"][-1]["rms_error"] == pytest.approx(expected, rel=0.01)


def test_refine_survives_a_kill_at_any_rename(seen, cli, monkeypatch):
    for folder in states_on_the_way(cli, monkeypatch, f"refine run {save('seen.tif', seen)}"):
        cli(f"refine {folder} seen.tif")
        assert results(folder) == results("run")


def test_undo_brings_back_the_projectors_images(seen, cli):
    before = projected()
    cli(f"refine run {save('seen.tif', seen)}")
    after = projected()
    cli("undo run")
    assert np.array_equal(projected(), before) and not np.array_equal(before, after)
    cli("refine run seen.tif")
    assert np.array_equal(projected(), after)


def test_long_work_is_announced(seen, capsys, monkeypatch):
    monkeypatch.setattr(progress, "LARGE", WANTED.size)
    with progress.shown(True):
        torchlocal.lab.open("run").refine(seen)
    assert "Learning from the trial..." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("greys", "bounds"),
    [((0, 255), (0, 255)), ((-0.3, 1.1), (-0.3, 1.1)), ((0, 1), (0.1, 0.7013)), (None, (0, 1))],
)
def test_no_grey_level_breaks_the_bounds(tmp_path, greys, bounds):
    light = np.linspace(*bounds, 1200, dtype=np.float32).reshape(2, 20, 30)
    labels, path = Labels("", 0, 1, "", "frame", (), ""), tmp_path / "protocol.tif"
    projector.write_light(path, light, labels, {"greys": greys, "bounds": bounds})
    played = projected(path)
    assert bounds[0] <= played.min() and played.max() <= bounds[1]
    assert np.abs(played - light).max() <= (np.ptp(greys) / 254 if greys else 0)


def test_the_monitor_shows_a_material_with_a_free_region(tmp_path):
    sheet = Sheet((12, 12), 16, shift=(1, 0))
    target = sheet.simulate(torch.full((16, 12, 12), 0.3))
    target[:, :3] = torch.nan
    with torchlocal.Monitor(tmp_path, pictures_every=0) as monitor:
        rule = torchlocal.optimizer_for(sheet, target, bounds=(-1, 1))
        torchlocal.train(sheet, rule, 5, monitor=monitor)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {"trajectory", "protocol", "material"} <= set(events.Tags()["images"])
    assert events.Scalars("convergence")[-1].value < 0.1


def test_each_protocol_is_kept_as_images_too(seen, cli):
    assert "Play protocol.tif" in cli(f"refine run {save('seen.tif', seen)}")
    latest = max(Path("run/protocols").glob("*.tif"))
    assert latest.read_bytes() == Path("run/protocol.tif").read_bytes()


def test_a_movie_with_channels_is_told_what_to_do(cli):
    both, learn = (
        np.stack([WANTED, WANTED // 2], 1),
        "learn field --controls 1 48 --bounds -inf inf --out run",
    )
    cli.refuses(f"{learn} {save('two.npy', both)}", "(2, 1, 96)", "one channel", "FieldRule")
    tifffile.imwrite("two.tif", both, imagej=True, metadata={"axes": "TCYX"})
    cli.refuses(f"{learn} two.tif", "channel, from 1 to 2, with --array")


def test_a_movie_that_mentions_torchlocal_is_no_protocol(seen, cli):
    tifffile.imwrite("seen.tif", seen, photometric="minisblack", description="D:/torchlocal/run")
    assert "Measurement 4" in cli("refine run seen.tif")


@pytest.mark.parametrize("limit", [1, 2.6])
def test_no_grey_level_breaks_the_max_step(cli, blank_pictures, limit):
    target = save("wanted.tif", WANTED)
    cli(f"learn field {target} --controls 1 48 --bounds 0 255 --max-step {limit} --out run")
    played = [projected()]
    for seed, top in enumerate([2.7, 2.7, 2.7, 2.7, 255, 255]):
        cli(f"refine run {save('seen.npy', strip(played[-1] / 20, seed))} --bounds 0 {top}")
        played.append(projected())
    assert np.abs(np.diff(played, axis=0)).max() == int(limit)
    cli.refuses(f"refine run {save('seen.npy', strip(played[-1] / 20))} --max-step 0.9", "one grey")
    cli.refuses(f"learn field {target} --controls 1 48 --bounds 0 255 --max-step 0.9 --out new")
