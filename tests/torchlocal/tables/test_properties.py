"""Write a table in a random dialect and read it back."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlocal.tables import InputError, read_matrix, read_path, read_trace

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects") / "table.txt"


def write(path, rng, columns, *, has_header=True, damage=None):
    """Save `columns`, {(name, unit): values}. Returns the line of each row."""

    def pick(*options):
        return options[rng.integers(len(options))]

    separator = pick(",", ", ", ";", "\t", " ", "   ", "|")
    is_spaced = not separator.strip(" ")
    mark, quote = pick(".", ","), pick("", "", '"')
    mark = "." if "," in separator and not quote else mark
    rows = [
        [str(value).replace(".", mark) for value in row]
        for row in zip(*columns.values(), strict=True)
    ]
    if damage:
        rows[damage[0]][damage[1]] = damage[2]
    header, case = [], pick(str, str.upper, str.title)
    if has_header:
        style = pick("{} ({})", "{}[{}]", "{}_{}", None)
        header = [[(style or "{}").format(case(name), unit) for name, unit in columns]]
        header += [] if style else [[pick("({})", "{}").format(unit) for _, unit in columns]]
        if not is_spaced and pick(False, True):
            header = [["", *row] for row in header]
            rows = [[str(index), *row] for index, row in enumerate(rows)]
    end, comment = pick("", separator), pick("", "", "# ")
    joined = [separator.join(quote + cell + quote for cell in row) + end for row in header + rows]
    lines = pick([], ["Bead experiment no. 4, room 12", ""], ["# gain: 2.5", "# by Ann"])
    lines += [comment + line for line in joined[: len(header)]]
    places = []
    for line in joined[len(header) :]:
        lines += [""] * int(rng.random() < 0.05) + [line]
        places.append(len(lines))
    text = pick("\n", "\r\n", "\r").join(lines + [""] * rng.integers(3))
    path.write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")))
    return places


def random_columns(rng, *names):
    """Even times and noise, at any scale, in any order."""
    rows, dt = rng.integers(12, 60), rng.choice([1e-8, 0.004, 1 / 30, 2.5])
    columns = {("time", "s"): np.arange(rows) * dt}
    for name in names:
        columns[name, "µm"] = rng.normal(size=rows) * rng.choice([1e-7, 1, 1e4])
    keys = list(columns)
    return {keys[index]: columns[keys[index]] for index in rng.permutation(len(keys))}, dt


@settings(max_examples=200)
@given(seeds, st.booleans())
def test_a_trace_comes_back_exactly(path, seed, has_header):
    columns, dt = random_columns(rng := np.random.default_rng(seed), "position")
    write(path, rng, columns, has_header=has_header)
    trace = read_trace(path)
    assert np.array_equal(trace.values, columns["position", "µm"])
    assert trace.dt == pytest.approx(dt, rel=1e-12, abs=0)
    assert (trace.time_unit, trace.unit) == (("s", "µm") if has_header else ("", ""))


@settings(max_examples=100)
@given(seeds, st.booleans())
def test_a_single_column_comes_back_or_asks(path, seed, has_header):
    values = (rng := np.random.default_rng(seed)).normal(size=20).round(rng.integers(1, 9))
    write(path, rng, {("position", "nm"): values}, has_header=has_header)
    try:
        assert np.array_equal(read_trace(path, dt=0.1).values, values)
    except InputError as error:
        assert "--decimal" in str(error) and not has_header


@settings(max_examples=60)
@given(seeds)
def test_a_shuffled_path_comes_back_in_order(path, seed):
    columns, _ = random_columns(rng := np.random.default_rng(seed), "x", "y", "radius")
    order = rng.permutation(len(columns["time", "s"]))
    write(path, rng, {heading: values[order] for heading, values in columns.items()})
    assert np.array_equal(read_path(path).values.T, [columns["x", "µm"], columns["y", "µm"]])


@settings(max_examples=60)
@given(seeds, st.integers(2, 9))
def test_a_matrix_comes_back_exactly(path, seed, width):
    columns, _ = random_columns(
        rng := np.random.default_rng(seed), *(f"h{n}" for n in range(width))
    )
    write(path, rng, columns)
    del columns["time", "s"]
    assert np.array_equal(read_matrix(path).values.T, list(columns.values()))


@settings(max_examples=150)
@given(seeds, st.booleans(), st.sampled_from(["oops", "1.2.3", "~5", "inf", "#REF!", "4x"]))
def test_one_bad_cell_is_always_refused_at_its_line(path, seed, has_header, cell):
    columns, _ = random_columns(rng := np.random.default_rng(seed), "position")
    row = rng.choice([0, -1, rng.integers(12)])
    lines = write(path, rng, columns, has_header=has_header, damage=(row, rng.integers(2), cell))
    with pytest.raises(InputError, match=rf"line {lines[row]}\b"):
        read_trace(path)


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([*'0123\n\n\n,,;\t ."#-etx', "nan", "1e308", "\n1,2"]), max_size=40)
)
@pytest.mark.filterwarnings("error")
def test_any_text_gives_finite_values_or_an_input_error(path, pieces):
    path.write_text("".join(pieces))
    for read in read_trace, read_path, read_matrix:
        with suppress(InputError):
            series = read(path)
            assert np.isfinite(series.values).all() and len(series.values) >= 2
            assert series.times is None or (np.diff(series.times) > 0).all()
