"""`torchlocal.lab` is the command line without the printing."""

from pathlib import Path

import numpy as np
import pytest

from tests.torchlocal.cli import lab as bench
from tests.torchlocal.cli.lab import TIMES, WANTED
from torchlocal import lab


def test_python_and_the_commands_write_the_same_bytes(run, cli, capsys):
    ours = lab.learn("bead", "wanted.csv", out="ours", tau=0.2)
    for seed in range(3):
        assert Path("ours/protocol.csv").read_bytes() == (run / "protocol.csv").read_bytes()
        result = ours.refine(bench.measure("seen.csv", seed))
        assert capsys.readouterr() == ("", "")
        assert f"{result.error:.3g} µm" in cli("refine run seen.csv")
    assert Path("ours/protocol.csv").read_bytes() == (run / "protocol.csv").read_bytes()
    assert ours.summary == bench.summary()


@pytest.mark.parametrize("form", [lambda seen: seen, list, lambda seen: np.c_[TIMES, seen]])
def test_an_array_does_what_its_file_does(run, cli, form):
    ours = lab.learn("bead", WANTED, "ours", tau=0.2, dt=TIMES[1])
    seen = bench.noisy(bench.apparatus(ours.protocol), 0)
    ours.refine(form(seen))
    cli(f"refine run {bench.table('seen.csv', TIMES, seen)}")
    np.testing.assert_allclose(ours.protocol, bench.trap(), atol=1e-9)


def test_an_open_run_sees_what_a_command_did(run, cli):
    opened = lab.open("run")
    opened.protocol[:] = 0
    np.testing.assert_allclose(opened.protocol, bench.trap())
    cli(f"refine run {bench.measure('seen.csv')}")
    np.testing.assert_allclose(opened.protocol, bench.trap())


@pytest.mark.parametrize(
    ("flags", "error", "words"),
    [
        ({}, ValueError, "tau is missing"),
        ({"tau": -1}, ValueError, "tau: -1 is not a positive"),
        ({"tau": 1, "bounds": 3}, ValueError, r"give \(LOW, HIGH\)"),
        ({"tau": 1, "trials": 1.5}, ValueError, "whole number"),
        ({"tau": 1, "tension": 3}, TypeError, "no option 'tension'.*tau"),
    ],
)
def test_a_bad_keyword_is_named(cli, flags, error, words):
    with pytest.raises(error, match=words):
        lab.learn("bead", "wanted.csv", out="run", **flags)
    assert not Path("run").exists()


def test_a_bad_array_is_named(run):
    with pytest.raises(ValueError, match=r"^the array: it has 99 rows"):
        lab.open("run").refine(WANTED[:99])
