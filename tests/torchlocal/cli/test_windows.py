"""Windows' rules for shells, pipes, names and open files. Most can be tested on any system."""

import errno
import io
import os
import sys
from pathlib import Path

import pytest

from tests.torchlocal.cli import lab
from torchlocal.cli import console, main
from torchlocal.core import files

LEARN = "learn bead wanted.csv --tau 0.2"


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(files, "WINDOWS", True)
    monkeypatch.setattr(files, "_PAUSES", (0, 0))


def test_a_printed_command_suits_the_shell(monkeypatch):
    words = "status", r"demo\apparatus", "Lauf ä", "R&D", -5
    monkeypatch.setattr(files, "WINDOWS", True)
    assert console.command_line(*words) == r'torchlocal status demo\apparatus "Lauf ä" "R&D" -5'
    monkeypatch.setattr(files, "WINDOWS", False)
    assert console.command_line(*words) == r"torchlocal status 'demo\apparatus' 'Lauf ä' 'R&D' -5"


@pytest.mark.parametrize("name", ["run-12:30", "why?", "aux", "a/COM1.old/b", "run."])
def test_a_name_that_windows_forbids_is_refused(cli, windows, name):
    cli.refuses(f"{LEARN} --out {name}", "Windows does not allow")
    assert [path.name for path in Path().iterdir()] == ["wanted.csv"]
    files.check_name(Path("../auxiliary/run.1").absolute())


def test_spaces_umlauts_line_ends_and_a_pipe_that_is_not_utf_8(cli, blank_pictures, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp850"))
    folder = "Läufe τ/Messung 1"
    assert main([*LEARN.split(), "--out", folder]) == 0
    assert main(["refine", folder, lab.measure("Größe 測.csv", folder=folder)]) == 0
    assert "Läufe \\u03c4" in pipe.getvalue().decode("cp850")
    assert lab.summary(folder)["apparatus"][0]["files"] == ["Größe 測.csv"]
    assert all(b"\r" not in lab.contents(folder)[name] for name in ("protocol.csv", "summary.json"))


@pytest.mark.parametrize("number", [errno.EPIPE, errno.EINVAL])
def test_a_reader_that_leaves_does_not_stop_the_run(cli, blank_pictures, monkeypatch, number):
    class Left(io.TextIOWrapper):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    with Left(Path("pipe").open("wb")) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main([*LEARN.split(), "--out", "run"]) == 0
    assert lab.summary()["refinements"] == 0


@pytest.mark.parametrize("name", ["protocol.csv", "result.png", "checkpoint.pt"])
def test_a_file_that_is_held_open_stops_a_command_before_any_change(
    run, cli, windows, monkeypatch, name
):
    def rename(path, target):
        if path.name == name:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        return path

    before = lab.contents()
    with (run / name).open("rb"), monkeypatch.context() as patch:
        if sys.platform != "win32":
            patch.setattr(Path, "rename", rename)
        for line in f"refine run {lab.measure('seen.csv')}", f"{LEARN} --out run --overwrite":
            cli.refuses(line, name, "Close it")
            assert lab.contents() == before
    assert "Measurement 1" in cli("refine run seen.csv")


def test_a_rename_outlasts_a_virus_scanner(tmp_path, windows, monkeypatch):
    refusals, replace = [PermissionError(), PermissionError()], Path.replace

    def scanned(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", scanned)
    with files.atomic(tmp_path / "file") as partial:
        partial.write_text("new")
    assert (tmp_path / "file").read_text() == "new"
