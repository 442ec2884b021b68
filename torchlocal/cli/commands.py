"""Each command: one call of `torchlocal.lab`, and its result in words."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchlocal import lab
from torchlocal.cli.console import complain, say
from torchlocal.cli.parser import parse
from torchlocal.core.text import amount


def learn(**options: Any) -> None:
    run = lab.learn(**options, progress=None, on_note=say)
    _warn(run.warnings)
    summary = run.summary
    model, unit = summary["model"], summary["unit"]
    written = filter(None, [summary["protocol"], summary["projector"], *summary["pictures"]])
    say(
        "" if run.warnings else model["report"],  # which would repeat them
        f"The model's rms error went from {amount(model['rms_error_before'], unit)} to "
        f"{amount(model['rms_error'], unit)}.",
        f"Wrote {', '.join(str(run.path / name) for name in written)}.",
    )


def refine(folder: Path, files: list[str], **options: Any) -> None:
    result = lab.Run(folder).refine(*files, **options)
    say(*result.notes)
    _warn(result.warnings)
    before, after = (amount(error, result.unit) for error in (result.previous_error, result.error))
    where = "in the previous measurement" if result.number > 1 else "on the model"
    say(
        f"Measurement {result.number}: rms error before {before} ({where}), "
        f"after {after} (in this one)."
    )
    if result.backed_off:
        say("That is worse, so the rule backs off: a shorter step from a better protocol.")
    if result.best_error < result.error:
        least = amount(result.best_error, result.unit)
        say(f"The least error so far, {least}, came from {result.best_file}.")
    say(f"Wrote {result.file}: play that next.")


def demo(out: Path, overwrite: bool, device: str | None) -> None:
    from torchlocal.cli.demo import examples

    for words in examples(out, overwrite):
        words += ["--device", device] if device else []
        say(f"$ torchlocal {shlex.join(words)}")
        # --resume lets the demo be repeated, and still replaces no run but its own.
        run(parse([*words, "--overwrite" if overwrite else "--resume"]))
    say(f"To see how they learned: tensorboard --logdir {shlex.quote(str(out))}")


def run(options: dict[str, Any]) -> None:
    """Carry out a parsed command line."""
    commands: dict[str, Callable[..., None]] = {"demo": demo, "learn": learn, "refine": refine}
    commands[options.pop("command")](**options)


def _warn(problems: list[str]) -> None:
    for problem in problems:
        complain("warning", problem)
