"""A damaged file gives a sound result or an `InputError`, whatever the damage."""

import random
import re
from contextlib import suppress

import numpy as np
import pytest

from tests.torchlocal.tables.test_containers import SAVERS, as_bytes
from tests.torchlocal.tables.test_instruments import EXPORTS, lvm, two_tracks
from tests.torchlocal.tables.test_text import WITH_UNITS, WITHOUT_UNITS
from torchlocal.tables import InputError, read_matrix, read_path, read_trace

SEEDS = [
    *EXPORTS.values(),
    *(text for text in (WITH_UNITS | WITHOUT_UNITS).values() if isinstance(text, str)),
    *(lvm(columns, segments=count) for columns in ("No", "One", "Multi") for count in (1, 2)),
    two_tracks("id"),
    two_tracks("kind"),
    "# fs: 20 Hz\nn,x\n0,1.5\n1,2.5\n2,0.5\n",
    "t,x\n1709294400000000000,1\n1709294400000012800,2\n1709294400000025600,4\n",
    "parts,a,a,a,b,b,b\ncoords" + ",x,y,likelihood" * 2 + "\n" + "0,1,2,0.9,3,4,0.1\n" * 3,
]
PIECES = [
    *'\n\t ,;"#-=:.0e',
    "",
    "nan",
    "inf",
    "1e308",
    "1e-320",
    "9" * 25,
    "x",
    "time",
    "µ",
    "True",
]
OPTIONS = [{}, {}, {"dt": 0.1}, {"time": 1}, {"time": "none"}, {"array": "1"}, {"decimal": ","}]


def mutated(rng):
    text = rng.choice(SEEDS)
    for _ in range(rng.randint(1, 3)):
        parts = re.split(rng.choice([r"(?<=\n)", r"([\n\t ,;])", ""]), text)
        here, there = rng.randrange(len(parts)), rng.randrange(len(parts))
        parts[here] = rng.choice(["", 2 * parts[here], parts[there], rng.choice(PIECES)])
        text = "".join(parts[: here + 1] if rng.random() < 0.05 else parts)
    return text


def check(path, seed):
    path.write_text(mutated(rng := random.Random(seed)), encoding="utf-8")
    own = rng.choice([{}, {}, {"position": 2}, {"position": 3}, {"track": "1"}, {"track": "a"}])
    for read, more in (read_trace, own), (read_path, {}), (read_matrix, {}):
        with suppress(InputError):
            series = read(path, **rng.choice(OPTIONS), **more)
            assert np.isfinite(series.values).all() and len(series.values) >= 2, seed
            assert series.times is None or (np.diff(series.times) > 0).all(), seed


@pytest.mark.filterwarnings("error")
def test_mutated_text(tmp_path):
    for seed in range(500):
        check(tmp_path / "mutated.txt", seed)


@pytest.mark.parametrize("kind", ["mat", "mat struct", "hdf5 compound", "tdms waveform", "parquet"])
def test_mutated_bytes(saved, kind):
    whole, rng = as_bytes(SAVERS[kind]), random.Random(0)
    for _ in range(100):
        content = bytearray(whole)
        content[rng.randrange(len(whole))] = rng.choice([0, 8, 127, 255])
        with suppress(InputError):
            assert np.isfinite(read_trace(saved(bytes(content))).values).all()
