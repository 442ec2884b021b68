"""The files of `torchlocal demo`: a bead's trace and a defect's waypoints."""

from pathlib import Path

import numpy as np

from torchlocal.core.files import atomic
from torchlocal.lab.folder import writing_to


def examples(out: Path, overwrite: bool) -> list[list[str]]:
    """Write the files to `out`. Returns the command line that learns from each."""
    tables = {
        "bead": (_trace(), ["--tau", "0.2"]),
        "defect": (_waypoints(), ["--grid", "64", "72"]),
    }
    lines = []
    for system, (table, flags) in tables.items():
        _write(file := out / f"{system}.csv", table, overwrite)
        lines.append(["learn", system, str(file), *flags, "--out", str(out / system)])
    return lines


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
