"""Movies as tifffile, Pillow, ImageJ and MATLAB write them: equal to their source, or refused."""

from functools import partial

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from scipy.io import savemat

from torchlocal.lab.labels import Labels
from torchlocal.lab.tasks import camera, projector
from torchlocal.tables import limits, read_matrix, read_trace
from torchlocal.tables.readers import read_movie

MOVIE = np.random.default_rng(0).integers(1, 255, (12, 6, 7), dtype=np.uint8)
OTHER, RAMP = MOVIE[::-1], np.arange(256, dtype=np.uint16)
grey = partial(tifffile.imwrite, photometric="minisblack")


def in_parts(path, *parts, **options):
    with tifffile.TiffWriter(path, ome=options.pop("ome", False)) as file:
        for part in parts:
            file.write(part, photometric="minisblack", **options)


def by_pillow(path, mode="L", frames=MOVIE, **options):
    def image(frame):
        plain = Image.fromarray(frame)
        return plain.convert("RGB").quantize(256) if mode == "P" else plain.convert(mode)

    first, *others = map(image, frames)
    first.save(path, save_all=True, append_images=others, **options)


def with_thumbnails(path, **options):
    with tifffile.TiffWriter(path) as file:
        for frame in MOVIE:
            file.write(frame[::2, ::2], subfiletype=1, photometric="minisblack", **options)
            file.write(frame, **options)


def then_plain_pages(path, stack, **options):
    grey(path, stack, **options)
    grey(path, MOVIE[5:], append=True, metadata=None)


def mixed_compression(path):
    for number, frame in enumerate(MOVIE):
        grey(path, frame, append=True, metadata=None, compression=[None, "lzw"][number % 2])


def imagej(path, frames=MOVIE, colormap=None, **metadata):
    metadata = {"axes": "TYX"} | metadata
    tifffile.imwrite(path, frames, imagej=True, colormap=colormap, metadata=metadata)


def ome(path, frames=MOVIE, **metadata):
    grey(path, frames, ome=True, metadata={"axes": "TYX"} | metadata)


def numbered(path, name="f{}.tif", frames=MOVIE, numbers=range(1, 13), write=grey):
    path.mkdir()
    (path / "metadata.txt").write_text("exposure 3")
    (path / "._f1.tif").write_text("left by macOS")
    for number, frame in zip(numbers, frames, strict=True):
        write(path / name.format(number), frame)


def picture(mode):
    return lambda path, frame: by_pillow(path, mode, [frame])


def ome_set(path, second="b.ome.tif"):
    planes = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="6"><UUID FileName="{name}">{t}</UUID></TiffData>'
        for t, name in ((0, path.name), (6, second))
    )
    sizes = 'DimensionOrder="XYCZT" SizeX="7" SizeY="6" SizeC="1" SizeZ="1" SizeT="12"'
    for t, name in (0, path.name), (6, second):
        pixels = f'<Image ID="0"><Pixels Type="uint8" {sizes}>{planes}</Pixels></Image>'
        text = f'<?xml version="1.0"?><OME UUID="{t}">{pixels}</OME>'
        grey(path.parent / name, MOVIE[t : t + 6], metadata=None, description=text)


def within(write):
    return lambda path: (path.mkdir(), write(path / "a.ome.tif"))


WHOLE = {
    "equal parts": lambda p: in_parts(p, *np.split(MOVIE, 2)),
    "parts and frames": lambda p: in_parts(p, MOVIE[0], MOVIE[1:3], MOVIE[3], MOVIE[4:]),
    "an OME image for each frame": lambda p: in_parts(p, *MOVIE, ome=True),
    "plain pages after a stack": lambda p: then_plain_pages(p, MOVIE[:5]),
    "thumbnails": with_thumbnails,
    "plain thumbnails": partial(with_thumbnails, metadata=None),
    "mixed compression": mixed_compression,
    "tiles": lambda p: grey(p, MOVIE, tile=(16, 16), compression="zstd", bigtiff=True),
    "one directory": lambda p: grey(p, MOVIE, truncate=True),
    "a volume": lambda p: grey(p, MOVIE, volumetric=True),
    "time last": lambda p: grey(p, np.moveaxis(MOVIE, 0, 2), metadata={"axes": "YXT"}),
    "a last axis of one": lambda p: grey(p, MOVIE[..., None]),
    "slices": lambda p: imagej(p, axes="ZYX"),
    "frames called channels": lambda p: imagej(p, axes="CYX"),
    "false colours": lambda p: imagej(p, colormap=257 * np.array([RAMP, RAMP // 2, RAMP[::-1]])),
    "a reversed palette": lambda p: tifffile.imwrite(p, ~MOVIE, colormap=[257 * RAMP[::-1]] * 3),
    "a line": lambda p: imagej(p, 2 * MOVIE.astype("u2") + 9, cf=0, c0=-4.5, c1=0.5),
    "a parabola": lambda p: imagej(p, MOVIE, cf=1, c0=0, c1=1, c2=0),
    "signed": lambda p: imagej(p, MOVIE.astype("i2"), cf=0, c0=-32768, c1=1),
    "an OME set": ome_set,
    "the folder of an OME set": within(ome_set),
    "a folder": numbered,
    "a folder with stamps": lambda p: numbered(p, "run7_{0}_at_{0}5.TIFF"),
    "a folder of PNG": lambda p: numbered(p, "{}.png", write=picture("P")),
    "a folder of BMP": lambda p: numbered(
        p, "{}.bmp", write=lambda f, x: Image.fromarray(x).save(f)
    ),
} | {
    mode: partial(by_pillow, mode=mode, compression="tiff_lzw")
    for mode in ("L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16", "I", "F")
}


@pytest.mark.parametrize("kind", WHOLE)
def test_a_movie_equals_its_source(tmp_path, kind):
    WHOLE[kind](path := tmp_path / "a.tif")
    np.testing.assert_array_equal(read_movie(path).frames, MOVIE)


def with_a_further_page(path):
    imagej(path)
    tifffile.imwrite(path, MOVIE[0], append="force", metadata=None)


STAMPS = {"DeltaT": [0, 1, 2, 3, *range(5, 13)]}
REFUSED = {
    "image 13 differs": lambda p: in_parts(p, MOVIE, MOVIE[0, :3, :5]),
    "image 2 differs": lambda p: in_parts(p, MOVIE[0, :3, :5], *MOVIE, metadata=None),
    "13 pages": with_a_further_page,
    "describes 1": lambda p: then_plain_pages(p, MOVIE[:9], truncate=True),
    "only some": lambda p: then_plain_pages(p, np.stack([MOVIE, OTHER], 1)),
    "which axis": lambda p: grey(p, np.stack([MOVIE, OTHER])),
    "2 channels": lambda p: imagej(p, MOVIE[:2], axes="CYX"),
    "no polynomial": lambda p: imagej(p, cf=4, c0=1, c1=2),
    "YCBCR": lambda p: by_pillow(p, "YCbCr"),
    "after number 4": lambda p: ome(p, TimeIncrement=1, Plane=STAMPS),
    "'b.ome.tif'": lambda p: (ome_set(p), p.with_name("b.ome.tif").unlink()),
    "'../b.ome.tif'": within(partial(ome_set, second="../b.ome.tif")),
    "'f13.tif' is not the next": lambda p: numbered(p, numbers=[*range(1, 12), 13]),
    "'t0c1.tif' is not the next": lambda p: numbered(
        p, "{}.tif", numbers=[f"t{n // 2}c{n % 2}" for n in range(12)]
    ),
    "holds a movie": lambda p: numbered(p, frames=[MOVIE, OTHER], numbers=[1, 2]),
    "without frames": lambda p: p.mkdir(),
    "TIFF stack": partial(by_pillow, format="GIF"),
    "video": partial(by_pillow, format="PNG"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_movie_is_refused_by_name(tmp_path, refusal, cause):
    REFUSED[cause](path := tmp_path / "a.tif")
    message = refusal(path, read_movie)
    assert cause in message and "CSV" not in message


CHOICES = {
    "3 colours": lambda p: by_pillow(p, "RGB", np.stack([OTHER, MOVIE, OTHER], -1)),
    "3 colours;": lambda p: by_pillow(p, "CMYK", np.stack([OTHER, MOVIE, OTHER], -1)),
    "2 channels": lambda p: ome(p, np.stack([OTHER, MOVIE]), axes="CTYX"),
    "2 slices": lambda p: imagej(p, np.stack([OTHER, MOVIE], 1), axes="TZYX"),
    "2 positions": lambda p: in_parts(p, OTHER[:5], MOVIE, ome=True, metadata={"axes": "TYX"}),
    "2 channels;": lambda p: numbered(
        p, frames=np.stack([OTHER, MOVIE], 1), write=partial(imagej, axes="CYX")
    ),
}


@pytest.mark.parametrize("held", CHOICES)
def test_a_colour_a_channel_and_a_position_are_chosen_alike(tmp_path, refusal, held):
    CHOICES[held](path := tmp_path / "a.tif")
    assert held in refusal(path, read_movie) and "--array" in refusal(path, read_movie, array="9")
    np.testing.assert_array_equal(read_movie(path, "2").frames, MOVIE)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_orientation_is_that_of_a_viewer(tmp_path, orientation):
    grey(path := tmp_path / "a.tif", MOVIE, extratags=[(274, "H", 1, orientation, False)])
    (image := Image.fromarray(MOVIE[-1])).getexif()[274] = orientation
    np.testing.assert_array_equal(read_movie(path).frames[-1], ImageOps.exif_transpose(image))


def test_times_and_units_as_they_are_stated(tmp_path, refusal):
    def stated(write, **metadata):
        write(path := tmp_path / "a.tif", **metadata)
        stack = read_movie(path)
        return stack.dt, stack.time_unit, stack.pixel

    jitter = np.random.default_rng(0).uniform(-1, 1, 12)
    planes = {"DeltaT": (250 * np.arange(12) + jitter + 9).tolist(), "DeltaTUnit": ["ms"] * 12}
    assert stated(ome, TimeIncrement=0.1, Plane=planes) == (0.25, "s", None)
    assert stated(ome, TimeIncrement=2, Plane={"DeltaT": [0] * 12}) == (2, "s", None)
    assert stated(ome, TimeIncrement=5, TimeIncrementUnit="&#181;s") == (5, "µs", None)
    assert stated(imagej, finterval=5, tunit="\\u00B5s") == (5, "µs", None)
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 500, "PhysicalSizeYUnit": "nm"}
    assert stated(ome, **sizes)[2] == 0.5
    ome(path := tmp_path / "a.tif", **sizes | {"PhysicalSizeY": 0.5})
    assert "square" in refusal(path, read_movie)


def test_a_folder_that_is_too_large_is_refused_after_one_frame(tmp_path, refusal, monkeypatch):
    numbered(path := tmp_path / "frames")
    (path / "f2.tif").write_text("never opened")
    monkeypatch.setattr(limits, "MOST_NUMBERS", 100)
    assert "504 numbers" in refusal(path, read_movie)


def test_the_axis_of_time_is_asked_for_unless_something_shows_it(tmp_path, refusal):
    savemat(path := tmp_path / "a.mat", {"m": (last := np.moveaxis(MOVIE, 0, 2))})
    assert '--array "m(:,:,t)"' in refusal(path, read_movie)
    for movie in read_movie(path, "m(:, :, t)"), read_movie(path, pixels=42):
        np.testing.assert_array_equal(movie.frames, MOVIE)
    savemat(path, {"m": last, "t": np.arange(12) / 2})
    assert np.array_equal(read_movie(path).frames, MOVIE) and read_movie(path).dt == 0.5
    sensors = np.random.default_rng(0).normal(size=(3, 200))
    savemat(path, {"x": sensors})
    np.save(tmp_path / "a.npy", sensors)
    for file in path, tmp_path / "a.npy":
        assert "time may be" in refusal(file, read_matrix)
        for options in {"array": "(:,t)"}, {"width": 3}:
            np.testing.assert_array_equal(read_matrix(file, **options).values, sensors.T)
    np.savetxt(path, sensors)
    assert "a row for each time" in refusal(path, read_matrix)
    assert read_matrix(path, time="none").values.shape == (3, 200)


@pytest.mark.parametrize("top", [255, 511, 2047, 8191, 2047 << 5])
def test_saturation_is_seen_at_any_depth_in_one_colour_and_through_a_calibration(tmp_path, top):
    levels = np.where(MOVIE > 200, top, MOVIE.astype("u2"))
    share, path = np.mean(MOVIE > 200), str(tmp_path / "a.tif")
    tifffile.imwrite(path, np.stack([OTHER, levels, OTHER], -1), photometric="rgb")
    assert camera.read(path, {"array": "2"}).saturated == share
    imagej(path, levels, cf=0, c0=3, c1=0.1)
    assert camera.read(path, {}).saturated == share


@pytest.mark.parametrize("shape", [(5, 16, 1), (5, 1, 16), (3, 1, 1), (4, 8, 3), (1, 3, 4)])
@pytest.mark.parametrize("greys", [None, (0, 255)])
def test_the_projector_gets_a_page_for_each_step(tmp_path, shape, greys):
    light = np.random.default_rng(0).integers(0, 255, shape).astype(np.float32)
    labels, path = Labels("", 0, 1, "", "s", (), ""), tmp_path / "protocol.tif"
    projector.write_light(path, light, labels, {"greys": greys, "bounds": greys})
    with Image.open(path) as file:
        pages = [file.seek(page) or np.array(file) for page in range(file.n_frames)]
    np.testing.assert_array_equal(pages, light)


@pytest.mark.parametrize("is_soft", [True, False])
def test_nwb_series_share_their_times(tmp_path, is_soft):
    with h5py.File(path := tmp_path / "a.nwb", "w") as root:
        root["a/timestamps"], root["a/data"], root["b/data"] = np.arange(12) / 4, OTHER, MOVIE
        root["b/timestamps"] = h5py.SoftLink("/a/timestamps") if is_soft else root["a/timestamps"]
        root["c/data"], root["out"] = MOVIE, h5py.ExternalLink(str(path), "/a")
        root["c/timestamps"], root["c/time"] = map(h5py.SoftLink, ["/out/timestamps", "time"])
    assert [read_movie(path, name).dt for name in "abc"] == [0.25, 0.25, None]


def test_netcdf_marks_gaps_and_unsigned_bytes(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as root:
        root["x"] = np.array([100, 255, 200, 254, 220], "u1").view("i1")
        root["x"].attrs.update(_Unsigned="true", missing_value=np.int8([-1, -2]), scale_factor=0.5)
    assert read_trace(path).values.tolist() == [50, 75, 100, 105, 110]
