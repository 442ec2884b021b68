"""`torchlocal refine`: one update of a run's protocol, from what the apparatus did."""

import warnings
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchlocal import checkpoint
from torchlocal.cli import devices, measured
from torchlocal.cli.console import explain, say
from torchlocal.cli.fingerprint import Fingerprint
from torchlocal.cli.folder import Folder, Pictures, writing_to
from torchlocal.cli.run import Measurement, Run
from torchlocal.cli.summary import archived
from torchlocal.cli.tasks.base import blamed_on
from torchlocal.rules.adaptive import AdaptiveRule
from torchlocal.rules.backoff import BackingOff


def command(options: Namespace) -> None:
    device, folder = devices.choose(options.device), Folder(options.folder)
    if not folder.checkpoint.is_file():
        raise ValueError(
            f"{folder.path} is not the folder of a run, as it holds no checkpoint.pt; give the "
            "--out folder of 'torchlocal learn' first, then the measured files."
        )
    with folder.locked(), writing_to(folder.path):
        run, saved = folder.open()
        if not run.protocols:
            raise ValueError(
                f"{folder.path} holds a run that was cut short before it gave a protocol; repeat "
                "its 'torchlocal learn' command, which goes on from there."
            )
        _check_not_ours(options.files, folder.derived(run))
        repeats = measured.read(run.task, options)
        rule = run.restore(saved, device)
        if folder.published() in (None, len(run.measurements)):
            _refine(folder, run, rule, repeats, options)
        else:
            _complete(folder, run, rule, repeats)


def _check_not_ours(files: list[str], ours: list[Path]) -> None:
    for file in files:
        if Path(file).resolve() in {path.resolve() for path in ours}:
            raise ValueError(f"{file} is the run's own output; give what the apparatus measured.")


def _refine(
    folder: Folder, run: Run, rule: BackingOff, repeats: measured.Repeats, options: Namespace
) -> None:
    try:
        repeats.check_new(run.measurements)
    except ValueError:
        _restore_missing(folder, run, rule)
        raise
    _set_smoothing(rule, run, options.smooth)
    with blamed_on(repeats.paths[0]), run.task.muted():
        problems = _update(run, rule, repeats.mean, repeats.fingerprints)
    saved = checkpoint.snapshot(rule.system, rule, run.history)
    pictures = folder.publish(run, rule, saved)
    _log(folder, run, pictures)
    say(*repeats.notes)
    for problem in problems:
        warnings.warn(problem, stacklevel=1)
    say(*_outcome(folder, run))


def _set_smoothing(rule: BackingOff, run: Run, width: float | None) -> None:
    """Smooth the update as the target was smoothed; if it was not, as the noise calls for."""
    if isinstance(rule, AdaptiveRule):
        rule.settings["smooth"] = (
            (run.task.settings.get("smooth") or None) if width is None else width
        )
    elif width is not None:
        raise ValueError(f"--smooth does not apply to a {run.task.name} run; leave it out.")


def _update(
    run: Run, rule: BackingOff, trial: Tensor, fingerprints: list[Fingerprint]
) -> list[str]:
    """Add `trial` and the protocol that follows from it to `run`. Returns what was amiss in it."""
    if not run.measurements:
        rule.forget()  # the model's trials say nothing about the apparatus
    run.task.observe(rule, trial)
    run.history.record(rule.errors())
    error, problems = run.task.error(rule), run.task.problems(rule)
    start = trial[0].clone()
    run.task.step(rule, run.protocols, [*(old.start for old in run.measurements), start])
    accepted = bool(rule.memory.get("accepted", torch.tensor(True)).all())
    run.measurements.append(Measurement(fingerprints, start, error, backed_off=not accepted))
    run.measured = trial
    run.keep_protocol(rule)
    if torch.equal(trial, run.task.values):
        rule.forget()  # or every true measurement would be rejected as worse
        problems.append(
            "The measurement equals the target to the last digit; is it the target's file?"
        )
    return problems


def _complete(folder: Folder, run: Run, rule: BackingOff, repeats: measured.Repeats) -> None:
    """Finish a `refine` that was killed between its checkpoint and its other files."""
    run.replay(rule)
    pictures = folder.publish(run, rule, None)
    if not (run.measurements and repeats.are(run.measurements[-1])):
        raise ValueError(
            f"{folder.path / run.task.protocol_file} was older than the checkpoint and has been "
            f"written again, so {repeats.paths[0]} may answer another protocol; play the new one."
        )
    _log(folder, run, pictures)
    say(*_outcome(folder, run))


def _restore_missing(folder: Folder, run: Run, rule: BackingOff) -> None:
    if not all(path.exists() for path in folder.derived(run)):
        run.replay(rule)
        folder.publish(run, rule, None)


def _log(folder: Folder, run: Run, pictures: Pictures) -> None:
    history = run.history
    try:
        with folder.monitor() as monitor:
            monitor.scalar("loss", history.loss[-1], history.trials)
            monitor.scalar("convergence", history.convergence[-1], history.trials)
            monitor.scalar("apparatus/rms_error", run.measurements[-1].error, len(run.measurements))
            pictures.log(monitor, history.trials, f"apparatus/frames_{len(run.measurements)}")
    except OSError as error:  # the refinement itself is saved
        warnings.warn(f"TensorBoard has missed this measurement: {explain(error)}", stacklevel=1)


def _outcome(folder: Folder, run: Run) -> list[str]:
    amount, (*earlier, latest) = run.task.labels.amount, run.measurements
    before = earlier[-1].error if earlier else run.model_errors[-1]
    where = "in the previous measurement" if earlier else "on the model"
    lines = [
        f"Measurement {len(run.measurements)}: rms error before {amount(before)} ({where}), "
        f"after {amount(latest.error)} (in this one)."
    ]
    if latest.backed_off:
        lines.append("That is worse, so the rule backs off: a shorter step from a better protocol.")
    if run.best_measured != len(earlier):
        least = amount(run.measurements[run.best_measured].error)
        best = folder.path / archived(run, run.best_measured)
        lines.append(f"The least error so far, {least}, came from {best}.")
    return [*lines, f"Wrote {folder.path / run.task.protocol_file}: play that next."]
