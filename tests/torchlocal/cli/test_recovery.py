"""`undo` and `status` after many trials, after a kill, and on odd drives and machines."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.torchlocal.cli import lab
from torchlocal import checkpoint
from torchlocal import lab as api
from torchlocal.core import trees
from torchlocal.core.differences import difference, restored

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and locks")


def refine(seed, **flags):
    seen = lab.noisy(lab.apparatus(lab.trap()), seed)
    api.open("run").refine(seen, draw=False, force=True, **flags)


def bits(state):
    """`state` in a form that `==` compares bit for bit."""

    def leaf(x):
        is_tensor = isinstance(x, torch.Tensor)
        return (x.dtype, x.shape, x.numpy(force=True).tobytes()) if is_tensor else repr(x)

    return repr(trees.mapped(leaf, state))


def test_undo_takes_equal_room_for_each_trial_and_goes_back_to_the_start(run):
    states, files = [], []
    for seed in range(24):
        states.append(bits(checkpoint.read("run/checkpoint.pt")))
        files.append(Path("run/protocol.csv").read_bytes())
        refine(seed)
    sizes = [path.stat().st_size for path in sorted(run.glob("undo/*.difference.pt"))]
    assert len(sizes) == 23 and len(list(run.glob("undo/*"))) == 24
    assert np.median(sizes[-7:]) < 1.15 * np.median(sizes[9:16])
    while states:
        api.open("run").undo()
        assert Path("run/protocol.csv").read_bytes() == files.pop()
        assert bits(checkpoint.read("run/checkpoint.pt")) == states.pop()
    assert not list(run.glob("undo/*"))


TENSORS = st.builds(
    lambda shape, fill, flip: torch.full(shape[::-1], fill).permute(1, 0).clone()[:: 1 + flip],
    st.tuples(st.integers(0, 4), st.integers(0, 3)),
    st.sampled_from([0.0, -0.0, float("nan"), 1, True, 1j]),
    st.booleans(),
)
STATES = st.recursive(
    TENSORS | st.sampled_from([0, 0.0, -0.0, False, None, "a", torch.tensor(2.0)]),
    lambda s: st.lists(s) | st.tuples(s, s) | st.dictionaries(st.sampled_from("abc"), s),
    max_leaves=8,
)


@given(st.lists(st.tuples(STATES, STATES) | st.tuples(TENSORS, TENSORS), min_size=8, max_size=8))
def test_any_state_is_restored_from_any_other(pairs):
    for old, new in pairs:
        assert bits(restored(difference(old, new), new)) == bits(old)


@pytest.mark.parametrize("part", [np.s_[:-1], np.s_[1:], np.s_[:, :-1], np.s_[:-1, :-1]])
def test_an_array_that_grows_is_not_stored_again(part):
    new = torch.randn(9, 9, 5)
    new[4, 4, 4] = torch.nan
    old = new[part].clone()
    old[2] = 7
    change, stored = difference([{"a": old}], [{"a": new}]), []
    trees.mapped(lambda x: isinstance(x, torch.Tensor) and stored.append(x.numel()), change)
    assert sum(stored) == old[2].numel() + 1
    assert bits(restored(change, [{"a": new}])) == bits([{"a": old}])


def test_undo_keeps_the_bounds_that_refine_has_narrowed(run):
    refine(0)
    refine(1, bounds=(0.5, 2.5))
    for _ in range(2):
        api.open("run").undo()
    assert lab.trap().max() > 3 and lab.summary()["settings"]["bounds"] == [0.5, 2.5]
    refine(2)
    assert lab.trap().min() >= 0.5 and lab.trap().max() == 2.5


def kills(cli, monkeypatch, line):
    """Copies of `run` as a kill just before each change of a name by `line` would leave it."""
    copies = []

    def copying_first(operation):
        def operate(path, *arguments, **options):
            if path.exists() and "run" in path.parts and path.name != ".lock":
                name = f"killed{len(copies)}"
                copies.append(shutil.copytree("run", name, ignore=lambda *_: [".lock"]))
            return operation(path, *arguments, **options)

        return operate

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        cli(line)
    assert len(copies) >= 5
    return copies


def test_an_undo_that_is_killed_anywhere_and_repeated_takes_back_one(run, cli, monkeypatch):
    for seed in range(3):
        refine(seed)
    for number, folder in enumerate(kills(cli, monkeypatch, "undo run")):
        if number % 2:
            cli(f"status {folder}")
        for left in (2, 1):
            cli(f"undo {folder}")
            assert lab.summary(folder)["refinements"] == left
            assert np.array_equal(
                lab.trap(folder), lab.trap(name=f"protocols/protocol-00{left}.csv")
            )


def test_a_refine_that_is_killed_anywhere_can_be_undone(run, cli, monkeypatch):
    refine(0)
    for folder in kills(cli, monkeypatch, f"refine run {lab.measure('seen.csv', 1)}"):
        cli(f"status {folder}")
        for _ in api.open(folder).summary["apparatus"]:
            assert "Took back" in cli(f"undo {folder}")
        assert np.array_equal(lab.trap(folder), lab.trap(name="protocols/protocol-000.csv"))


@pytest.mark.parametrize("line", ["refine run seen.npy", "{} --trials 3 --resume"])
def test_status_never_points_to_a_stale_protocol(cli, blank_pictures, monkeypatch, line):
    np.save("heights.npy", 3 * lab.heights())
    np.save("seen.npy", 2 * lab.heights())
    cli(f"{(learn := 'learn membrane heights.npy --dt 0.05 --tolerance 0 --out run')} --trials 1")
    mended = 0
    for folder in kills(cli, monkeypatch, line.format(learn)):
        if cli.status(f"status {folder}") == 0:
            mended += "written again" in cli.err
            assert np.array_equal(np.load(f"{folder}/protocol.npy"), api.open(folder).protocol)
        else:
            assert "cut short" in cli.err
    assert mended and cli("status run") and not cli.err


@linux
@pytest.mark.filterwarnings("default:.*has no locks")
def test_a_lock_file_from_another_host_does_not_block_a_drive_without_flock(run, cli, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    (run / ".lock").write_text("4242\nanother-host\n")
    assert "Measurement 1" in cli(f"refine run {lab.measure('seen.csv')}")
    assert "has no locks" in cli.err


@linux
def test_a_ulimit_counts_as_the_memory():
    script = """
import resource, psutil, torch
from torchlocal.core import memory
for limit, part in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
    before = resource.getrlimit(limit)
    resource.setrlimit(limit, (getattr(psutil.Process().memory_info(), part) + 2**27, before[1]))
    for ask in memory.total, memory.room:
        assert 2**26 < ask(torch.device("cpu")) <= 2**27
    resource.setrlimit(limit, before)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
