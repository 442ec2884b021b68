"""What a file says of its own numbers: names, units, scales and the zero of time."""

import datetime
import gzip
import struct
import wave

import h5py
import nptdms
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import tifffile
from PIL import Image
from pyarrow import parquet
from scipy.io import savemat, wavfile

from tests.torchlocal.tables.test_containers import FRAMES, TIMES, VALUES, as_bytes, hdf5, tdms
from torchlocal.tables import read_matrix, read_path, read_trace, unit_factor
from torchlocal.tables.readers import read_movie

PAIRS = np.c_[VALUES, -VALUES]


def rows(form):
    return "".join(form.format(t=t, x=x) + "\n" for t, x in zip(TIMES, VALUES, strict=True))


@pytest.mark.parametrize(
    ("header", "names", "unit"),
    [
        ("X,CH1,CH2,\nSecond,Volt,Volt,", ("CH1", "CH2"), "V"),
        (",CH2,CH4\nSecond,Volt,Volt", ("CH2", "CH4"), "V"),
        (",CH2,CH4\nTime,V,V", ("CH2", "CH4"), "V"),
        ("Time,a,b\nUnits:,mA,mA", ("a", "b"), "mA"),
        ("Time,a,b\n,kPa,kPa", ("a", "b"), "kPa"),
        ("Time,a,b\ns,V,A", ("a(V)", "b(A)"), ""),
        ("x-axis,1,2\nsecond,Volt,Volt", ("1", "2"), "V"),
        ("Time,a,b\nEinheit,V,V", ("a", "b"), "V"),
        (",a,b\nSecond,counts,counts", ("a", "b"), "counts"),
        ("Clock,left,right\nt,A,C", ("A", "C"), ""),
        ("Clock,left,right\nt,force,force", ("left", "right"), ""),
        ("t,force,force", ("force/2", "force/3"), ""),
    ],
)
def test_channels_keep_their_names_and_units(saved, header, names, unit):
    path = saved(f"{header}\n" + rows("{t},{x},-{x},"))
    matrix = read_matrix(path)
    assert (matrix.names, matrix.unit, matrix.dt) == (names, unit, 0.25)
    assert np.array_equal(matrix.values, PAIRS)
    assert np.array_equal(read_matrix(path, channels=names[::-1]).values, -PAIRS)


def test_whole_seconds_without_a_name_are_no_index(saved):
    path = saved(",CH2\nSecond,Volt\n0,5\n2,7\n4,6\n")
    for options in {}, {"time": "Second", "position": "Volt"}:
        trace = read_trace(path, **options)
        assert (trace.values.tolist(), trace.dt, trace.time_unit) == ([5, 7, 6], 2, "s")


@pytest.mark.parametrize("mark", ["∞", "-∞", "9.9E+37", "-Infinity", "OVER", "+OL", "1.#INF"])
@pytest.mark.parametrize("header", ["t,a,b\n", ""])
def test_over_range_is_a_gap_in_a_recording_only(saved, refusal, mark, header):
    path = saved(f"{header}0,{mark},5\n1,1,7\n2,2,{mark}\n3,3,1\n4,{mark},2\n")
    assert f"line {1 + bool(header)}, column 2" in refusal(path, read_matrix, time=1)
    matrix = read_matrix(path, time=1, recording=True)
    assert matrix.values.tolist() == [[1, 5], [1, 7], [2, 4], [3, 1], [3, 2]]
    assert np.argwhere(matrix.over_range).tolist() == [[0, 0], [2, 1], [4, 0]]
    assert "3 values over range" in matrix.warnings[0]
    assert read_path(path, time=1, recording=True).times.tolist() == [1, 3]
    assert "over range" in refusal(path, read_matrix, time=2, recording=True)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("u,y,Ts,\n3,5,0.05,\n1,7,,\n4,6,,\n", ""),
        ("u,Ts (s),gain,y\n3,0.05,2,5\n1,,,7\n4,NaN,,6\n", "s"),
        ("fs,by,u,y\n20 Hz,Ann,3,5\n,,1,7\n,,4,6\n", "s"),
    ],
)
def test_a_value_in_the_first_row_only_is_a_setting(saved, text, unit):
    matrix = read_matrix(saved(text))
    assert (matrix.names, matrix.dt, matrix.time_unit) == (("u", "y"), 0.05, unit)
    assert matrix.values.tolist() == [[3, 5], [1, 7], [4, 6]]


def test_a_position_that_ends_after_one_row_is_no_setting(saved, refusal):
    assert "1 complete row" in refusal(saved("t,x,other\n0,1,5\n1,,7\n2,,6\n"))


def test_a_likelihood_is_never_a_channel(saved, refusal):
    header = "individuals" + ",left" * 6 + ",right" * 6 + "\nbodyparts"
    header += (",nose" * 3 + ",tail" * 3) * 2 + "\ncoords" + ",x,y,likelihood" * 4 + "\n"
    body = "".join(
        f"{n},{[0, 99, 2][n]},1,{1 - (n == 1)},2,3,0.9,4,5,0.9,6,7,0.9\n" for n in range(3)
    )
    path = saved(header + body)
    assert "choose from left, right with --track" in refusal(path, read_matrix)
    assert read_matrix(path, track="left/nose").values.tolist() == [[0, 1], [1, 1], [2, 1]]
    right = read_matrix(path, track="right")
    assert right.names == ("nose/x", "nose/y", "tail/x", "tail/y")
    assert right.values.tolist() == [[4, 5, 6, 7]] * 3
    assert "how sure" in refusal(path, read_matrix, channels=["4"])
    assert read_matrix(saved("t,load,score\n0,1,0.2\n1,2,0.9\n")).names == ("load", "score")


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_sound_has_its_own_rate_and_a_full_scale_of_1(tmp_path, saved, refusal, width):
    levels = (PAIRS / 16 * 2 ** (8 * width - 1)).astype(int).ravel() + 128 * (width == 1)
    with wave.open(str(path := tmp_path / "sound.wav"), "wb") as sound:
        sound.setparams((2, width, 8000, 0, "NONE", ""))
        sound.writeframes(
            b"".join(int(n).to_bytes(width, "little", signed=width > 1) for n in levels)
        )
    matrix = read_matrix(path)
    assert np.array_equal(matrix.values, PAIRS / 16)
    assert (matrix.dt, matrix.time_unit, matrix.names) == (1 / 8000, "s", ("CH1", "CH2"))
    whole = path.read_bytes()
    assert "cut short" in refusal(saved(whole[: -2 * width]), read_matrix)
    assert "compressed" in refusal(saved(whole[:20] + b"\7" + whole[21:]))


def test_float_sound_and_matlab_4(saved, refusal):
    sound = as_bytes(lambda f: wavfile.write(f, 4, VALUES.astype("f4")))
    stated = {"A": VALUES, "Tstart": -1.0, "Tinterval": 0.25}
    little = as_bytes(lambda f: savemat(f, stated, format="4"))
    big = (
        struct.pack(">5i2s", 1000, 8, 2, 0, 2, b"A") + np.r_[TIMES, VALUES].astype(">f8").tobytes()
    )
    for content, start in (sound, 0), (little, -1), (big, 0):
        trace = read_trace(saved(content))
        assert np.array_equal(trace.values, VALUES) and np.array_equal(trace.times, start + TIMES)
    assert "cut short" in refusal(saved(little[:50]))


@pytest.mark.parametrize("content", [b"\xff\xd8\xff\xe0\0\x10JFIF", b"RIFF\0\1\0\0AVI ", bytes(99)])
def test_any_other_binary_file_is_unknown(saved, refusal, content):
    message = refusal(saved(content))
    assert "unknown format" in message and "damaged" not in message


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("mV", "V", 1e-3),
        ("MV", "millivolts", 1e9),
        ("Volt", "uV", 1e6),
        ("pN", "nN", 1e-3),
        ("kPa", "hPa", 10),
        ("kΩ", "Ohm", 1e3),
        ("mm²", "m^2", 1e-6),
        ("µm/s", "mm/min", 0.06),
        ("mV", "mA", None),
        ("cat", "mat", None),
        ("mM", "M", 1e-3),
        ("mM", "mm", None),
        ("uS", "mS", 1e-3),
        ("mS", "s", None),
        ("mNm", "Nm", 1e-3),
        ("MM", "m", 1e-3),
    ],
)
def test_prefixes_convert_for_every_unit(source, target, factor):
    assert unit_factor(source, target) == factor


@pytest.mark.parametrize("unit", ["mM", "µM", "M", "mS", "nS", "S", "Nm", "H"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t (mS),y (U)", "{t},{x}"),
        ("t_mS,y_U", "{t},{x}"),
        ("Time,y\nmS,U", "{t},{x}"),
        ("t,y", "{t} mS,{x} U"),
    ],
)
def test_the_case_of_a_unit_counts_except_for_the_time(saved, header, row, unit):
    path = saved(f"{header}\n{rows(row)}".replace("U", unit))
    for series in read_trace(path), read_matrix(path):
        assert (series.unit, series.time_unit, series.dt) == (unit, "ms", 0.25)


def test_a_length_is_read_in_any_case_and_a_conductance_is_no_time(saved):
    path = saved("Time (S),Position (uM)\n" + rows("{t},{x}"))
    assert read_trace(path).unit == read_trace(path, position="position (um)").unit == "µm"
    assert read_path(saved("X (M),Y (M)\n" + rows("{t},{x}"))).unit == "m"
    assert read_trace(saved("TIME (S),X (UM)\n" + rows("{t},{x}"))).unit == "µm"
    matrix = read_matrix(saved("c (mM),g (mS)\n" + rows("{x},{t}")))
    assert (matrix.names, matrix.times) == (("c(mM)", "g(mS)"), None)


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "i4"])
def test_signed_white_as_zero_gives_the_values_of_its_twin(tmp_path, dtype):
    frames, ends = (FRAMES.astype(int) - 128).astype(dtype), np.iinfo(dtype)
    mirrored = (ends.min + ends.max - frames).astype(dtype)
    tifffile.imwrite(path := tmp_path / "a.tif", mirrored, photometric="miniswhite")
    assert np.array_equal(read_movie(path).frames, frames)


def test_a_tiff_that_does_not_say_what_zero_is_stays_as_stored(saved):
    content = as_bytes(lambda f: tifffile.imwrite(f, FRAMES[0], photometric="minisblack"))
    photometric, other = (struct.pack("<HHI", tag, 3, 1) for tag in (262, 263))
    assert photometric in content
    assert np.array_equal(read_movie(saved(content.replace(photometric, other))).frames, FRAMES[:1])


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "f4"])
def test_lzw_needs_no_further_library(tmp_path, dtype):
    frames = (FRAMES.astype(int) * (1 if dtype == "u1" else 201)).astype(dtype)
    first, *rest = map(Image.fromarray, frames)
    first.save(
        path := tmp_path / "a.tif", compression="tiff_lzw", save_all=True, append_images=rest
    )
    assert np.array_equal(read_movie(path).frames, frames)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16])
def test_white_as_zero_gives_the_values_of_its_twin(tmp_path, dtype):
    frames = (FRAMES > 99 if dtype is bool else FRAMES).astype(dtype)
    tifffile.imwrite(path := tmp_path / "a.tif", ~frames, photometric="miniswhite")
    assert np.array_equal(read_movie(path).frames, frames)
    Image.fromarray(~frames[0]).save(path, compression="tiff_lzw")
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(0)
    assert np.array_equal(read_movie(path).frames, frames[:1])


def test_a_movie_in_any_format(saved, refusal):
    masked = np.where(FRAMES > 200, np.nan, FRAMES)
    for save, dt in [
        (lambda f: np.save(f, masked), None),
        (lambda f: np.savez(f, movie=masked, t=TIMES[:5]), 0.25),
        (lambda f: hdf5(f, {"movie": masked}, {"movie": {"fps": 4}}), 0.25),
        (lambda f: f.write(gzip.compress(as_bytes(lambda g: tifffile.imwrite(g, masked)))), None),
    ]:
        movie = read_movie(saved(as_bytes(save)))
        assert np.array_equal(movie.frames, masked, equal_nan=True) and movie.dt == dt
    uneven = as_bytes(lambda f: np.savez(f, movie=masked, t=[0, 1, 2, 4, 5]))
    assert "not evenly" in refusal(saved(uneven), read_movie)
    both, axes = np.stack([0 * FRAMES, FRAMES], 1), {"axes": "TCYX"}
    path = saved(as_bytes(lambda f: tifffile.imwrite(f, both, imagej=True, metadata=axes)))
    assert np.array_equal(read_matrix(path, array="2").values, FRAMES)


def test_nwb_is_scaled_and_timed(tmp_path):
    stated = {"conversion": np.float32(0.001), "offset": 2.0, "unit": "meters"}
    with h5py.File(path := tmp_path / "run.nwb", "w") as root:
        for name, counts in ("one", 2 * VALUES), ("two", 2 * PAIRS):
            root.create_dataset(f"{name}/data", data=counts.astype("i2")).attrs.update(stated)
        root.create_dataset("one/starting_time", data=-1.0).attrs.update(rate=4.0, unit="seconds")
        root["two/timestamps"], root["two/channel_conversion"] = TIMES, [1.0, 10.0]
    one, two = read_trace(path, array="one"), read_matrix(path, array="two")
    np.testing.assert_allclose(one.values, 0.002 * VALUES + 2, rtol=1e-14)
    np.testing.assert_allclose(two.values, [0.002, 0.02] * PAIRS + 2, rtol=1e-14)
    assert np.array_equal(one.times, TIMES - 1) and np.array_equal(two.times, TIMES)
    assert (one.unit, two.unit, one.time_unit) == ("m", "m", "s")


def test_counts_with_an_unknown_scale_have_no_unit(saved):
    stated = {"x": {"unit": "V", "gain": 0.01}}
    trace = read_trace(saved(as_bytes(lambda f: hdf5(f, {"x": FRAMES[0, 0]}, stated))))
    assert trace.unit == "" and "'gain' is not applied" in trace.notes[1]


def test_tdms_states_the_unit_of_its_step(saved):
    def trace(unit):
        stated = {"wf_increment": 2.0, "wf_start_offset": -4.0, "wf_xunit_string": unit}
        return read_trace(saved(as_bytes(lambda f: tdms(f, {"x": VALUES}, **stated))))

    assert (trace("ms").dt, trace("ms").times[0], trace("ms").time_unit) == (2, -4, "ms")
    assert trace("").time_unit == "s" and trace("Hz").times is None


def test_tdms_channels_keep_their_starts(saved, refusal):
    def two(milliseconds):
        def save(file):
            starts = np.datetime64("2024-03-01", "us") + 1000 * np.array([0, milliseconds])
            with nptdms.TdmsWriter(file) as writer:
                for name, start in zip("ab", starts, strict=True):
                    stated = {"wf_increment": 0.25, "wf_start_time": start}
                    writer.write_segment([nptdms.ChannelObject("Run", name, VALUES, stated)])

        return saved(as_bytes(save))

    assert "from 0, and every 0.25 from 2" in refusal(two(2000), read_matrix)
    assert read_trace(two(2000), position="b").times[0] == 2
    assert read_matrix(two(1)).values.shape == (8, 2)


def test_latin_1_in_tdms_is_no_damage(saved):
    content = as_bytes(lambda f: tdms(f, {"x": VALUES}, author="M?ller", unit_string="?V"))
    trace = read_trace(saved(content.replace(b"M?l", b"M\xfcl").replace(b"?V", b"\xb5V")))
    assert (trace.values.tolist(), trace.unit) == (VALUES.tolist(), "µV")


def test_durations_keep_their_zero(saved):
    table = pa.table({"t": (1000 * TIMES - 1000).astype("m8[ms]"), "x": VALUES})
    trace = read_trace(saved(as_bytes(lambda f: parquet.write_table(table, f))))
    assert np.array_equal(trace.times, TIMES - 1)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        ("23:59:58 23:59:59 00:00:00 00:00:01", [0, 1, 2, 3]),
        ("00:00:01 00:00:00 23:59:59 23:59:58", [3, 2, 1, 0]),
        ("23:59:58 00:00:00 23:59:59 00:00:01", [0, 2, 1, 3]),
        ("59:58.0 59:59.0 00:00.0 00:01.0", [0, 1, 2, 3]),
        ("01:00:00 14:00:00 15:00:00", [0, 46800, 50400]),
    ],
)
def test_a_clock_passes_midnight(saved, stamps, times):
    pairs = zip(stamps.split(), times, strict=True)
    path = read_path(saved("t,x,y\n" + "".join(f"{stamp},{t},0\n" for stamp, t in pairs)))
    assert path.times.tolist() == path.values[:, 0].tolist() == sorted(times)


def workbook(cells, *merged):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for place in merged:
        book.active.merge_cells(place)
    return as_bytes(book.save)


@pytest.mark.parametrize("decimal", [None, ",", "."])
@pytest.mark.parametrize("remark", ["", "0,5", "1,250"])
def test_a_typed_cell_is_not_parsed_again(saved, decimal, remark):
    values = [1.125, -2.375, 1e-7 / 3]
    cells = [[datetime.timedelta(seconds=1.125 * n), x, remark] for n, x in enumerate(values)]
    trace = read_trace(saved(workbook([["t", "x", "note"], *cells])), decimal=decimal)
    assert trace.values == pytest.approx(values, rel=1e-15) and trace.dt == 1.125


def test_a_formula_without_a_value_is_named(saved, refusal):
    path = saved(workbook([["t", "x", "b"], *([n, n * n, f"=2*B{n + 2}"] for n in range(4))]))
    assert "row 2, column 3 'b': its formula has no stored value" in refusal(path, read_matrix)
    assert read_trace(path).values.tolist() == [0, 1, 4, 9]
    assert "formula" in refusal(saved(workbook([["x"], ["=1+1"], ["=2+2"]])))
    assert "'#REF!'" in refusal(saved("t,a,b\n0,1,#REF!\n1,2,#REF!\n"), read_matrix)


def test_merged_cells_hold_their_value(saved):
    cells = [["Run 1"], ["t", "x"], [0, 1], [1], [2], [3, 7], [4]]
    trace = read_trace(saved(workbook(cells, "A1:B1", "B3:B5", "B6:B7")))
    assert trace.values.tolist() == [1, 1, 1, 7, 7]
