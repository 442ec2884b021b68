import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.torchlocal.cli import lab
from torchlocal.cli import main
from torchlocal.core.text import one_line
from torchlocal.lab import devices

LEARN = "learn bead wanted.csv --tau 0.2 --out run"


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "torchlocal", "learn", "bead", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--tau" in done.stdout and "argparse" in loaded
    assert not loaded & {"torch", "numpy", "matplotlib", "numba", "tensorboard", "systems"}


@pytest.mark.parametrize("words", ["", "demo", "refine", "learn", "learn defect", "learn membrane"])
def test_every_command_has_help(words, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*words.split(), "--help"])
    assert capsys.readouterr().out.startswith(f"usage: torchlocal {words}")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ["required", "torchlocal --help"]),
        ("learn cart wanted.csv", ["'cart'", "membrane"]),
        ("learn bead wanted.csv --out run", ["--tau", "learn bead --help"]),
        (f"{LEARN} --tau -1e-3", ["--tau", "'-1e-3'", "positive"]),
        (f"{LEARN} --tau nan", ["--tau", "positive"]),
        (f"{LEARN} --smooth 0,2", ["--smooth", "'0,2'"]),
        (f"{LEARN} --trials 1.5", ["--trials", "whole number"]),
        (f"{LEARN} --bounds 2 1", ["--bounds", "LOW"]),
        (f"{LEARN} --colour red", ["--colour", "learn bead --help"]),
        (f"{LEARN} --resume --overwrite", ["--resume", "not allowed"]),
        (f"{LEARN} --device cuda:99", ["cuda:99", "cpu"]),
        (f"{LEARN} --device meta", ["meta", "cpu"]),
        (f"{LEARN} --device gpu", ["gpu", "cpu"]),
        (f"{LEARN} --position speed", ["wanted.csv", "speed", "Position"]),
        (f"{LEARN} --out wanted.csv", ["wanted.csv is a file", "--out"]),
        (f"{LEARN} --out wanted.csv/run", ["wanted.csv", "folder"]),
        ("learn bead absent.csv --tau 1 --out run", ["absent.csv"]),
        ("learn markov wanted.csv --out run", ["wanted.csv", "two or more states"]),
        ("learn membrane wanted.csv --out run", ["wanted.csv", "heights"]),
        ("learn membrane wanted.csv --shape 2 3 --out run", ["wanted.csv", "--shape"]),
        ("refine wanted.csv run", ["wanted.csv is not the folder of a run", "learn"]),
    ],
)
def test_a_bad_command_gets_one_line_and_writes_nothing(cli, line, words):
    cli.refuses(line, *words)
    assert not Path("run").exists()


def test_a_bad_cell_is_named_by_its_line(cli):
    Path("wanted.csv").write_text("time,x\n0,1\n1,2\n2,3;4\n3,4\n")
    cli.refuses(LEARN, "wanted.csv", "line 4")


def test_the_models_refusal_names_the_file(cli):
    np.save("percent.npy", 100 * lab.probabilities())
    cli.refuses("learn markov percent.npy --out run", "percent.npy", "percentages")


def test_a_run_too_large_for_memory_is_refused_beforehand(cli):
    np.save("wide.npy", np.full((20, 20_000), 1 / 20_000))
    cli.refuses("learn markov wide.npy --out run", "wide.npy", "GiB")
    assert not Path("run").exists()


def test_only_rank_0_writes(cli, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    assert "rank 0" in cli(LEARN)
    assert not Path("run").exists()


def test_a_fault_of_the_program_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr(devices, "choose", lambda name, task: {}[name])
    with pytest.raises(KeyError):
        cli(LEARN)


def test_text_stays_on_one_line_and_controls_no_terminal():
    assert one_line("a\nb \x1b[2J µ\udcff") == "a b \\x1b[2J µ\\udcff"


def test_a_process_that_succeeds_says_nothing_on_standard_error(tmp_path):
    (tmp_path / "path.csv").write_text("time,x\n0,0\n1,1\n2,3\n3,2\n")
    command = [sys.executable, "-m", "torchlocal", "learn", "bead", tmp_path / "path.csv"]
    command += ["--tau", "1", "--out", tmp_path / "run"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stderr == ""
