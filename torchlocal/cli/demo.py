"""`torchlocal demo`: a bead and a nematic defect, learned by the commands that a user gives."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from torchlocal.cli import learn
from torchlocal.cli.console import say
from torchlocal.cli.folder import writing_to
from torchlocal.cli.parser import parse
from torchlocal.files import atomic


def command(options: Namespace) -> None:
    examples = {
        "bead": (_trace(), ["--tau", "0.2"]),
        "defect": (_waypoints(), ["--grid", "64", "72"]),
    }
    device = ["--device", options.device] if options.device else []
    for system, (table, flags) in examples.items():
        file, out = options.out / f"{system}.csv", options.out / system
        _write(file, table, options.overwrite)
        words = ["learn", system, str(file), *flags, "--out", str(out), *device]
        say(f"$ torchlocal {shlex.join(words)}")
        # --resume lets the demo be repeated, and still replaces no run but its own.
        learn.command(parse([*words, "--overwrite" if options.overwrite else "--resume"]))
    say(f"To see how they learned: tensorboard --logdir {shlex.quote(str(options.out))}")


def _trace() -> str:
    """The paper's reference protocol, here as the path that the bead itself is to take."""
    time = np.linspace(0, 5, 501)
    position = 2 * np.sin(2 * np.pi * time / 5) ** 2 * np.sin(np.pi * time / 5) + 0.4 * time
    return _table("Time (s),Position (µm)", time, position)


def _waypoints() -> str:
    """An S of two half circles."""
    turn = np.linspace(-np.pi, np.pi, 25)
    return _table("x (µm),y (µm)", 5 * np.sin(turn), 5 * np.sign(turn) * (1 - np.cos(turn)))


def _table(header: str, *columns: np.ndarray) -> str:
    rows = (",".join(f"{value:z.5f}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows, ""])


def _write(path: Path, table: str, overwrite: bool) -> None:
    if path.exists() and path.read_bytes() != table.encode() and not overwrite:
        raise ValueError(
            f"{path} exists, and is not the demo's; give another --out, or --overwrite."
        )
    with writing_to(path.parent), atomic(path) as partial:
        partial.write_bytes(table.encode())
