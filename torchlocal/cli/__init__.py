"""The `torchlocal` command: it parses flags, calls `torchlocal.lab`, and prints."""

import gc
import os
from collections.abc import Sequence

from torchlocal.cli import commands, console
from torchlocal.cli.parser import parse
from torchlocal.core import progress
from torchlocal.lab import signals
from torchlocal.lab.errors import explain

__all__ = ["main"]

REFUSED = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status."""
    if argv is None:  # or much of a command goes into searching torch's modules for garbage
        gc.set_threshold(200_000)
    try:
        with console.plain_warnings(), signals.stoppable(), progress.shown(None):
            _run(argv)
    except (KeyboardInterrupt, Exception) as error:
        if signals.interrupted(error):
            console.complain(
                "interrupted", "all that was done is saved; repeat the command to go on."
            )
            return INTERRUPTED
        explanation = explain(error)
        if explanation is None:
            raise
        console.complain("error", explanation)
        return REFUSED
    return 0


def _run(argv: Sequence[str] | None) -> None:
    options = parse(argv)
    if "WORLD_SIZE" in os.environ and os.environ.get("RANK", "0") != "0":
        console.say(f"Rank {os.environ['RANK']} leaves this run to rank 0, which alone writes.")
        return
    commands.run(options)
