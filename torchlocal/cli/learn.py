"""`torchlocal learn`: a first protocol, from a model."""

import warnings
from argparse import Namespace
from pathlib import Path

from torchlocal import checkpoint
from torchlocal.checkpoint import CheckpointError
from torchlocal.cli import devices, signals
from torchlocal.cli.console import say
from torchlocal.cli.folder import PICTURE, Folder, set_aside, writing_to
from torchlocal.cli.parser import COLUMNS, SETTINGS
from torchlocal.cli.run import Run
from torchlocal.cli.tasks import TASKS, Task
from torchlocal.cli.tasks.base import blamed_on
from torchlocal.rules.backoff import BackingOff
from torchlocal.training import train


def command(options: Namespace) -> None:
    device, kind = devices.choose(options.device), TASKS[options.system]
    if options.out.exists() and not options.out.is_dir():
        raise ValueError(f"{options.out} is a file; give --out a folder, which may be new.")
    series = kind.read(options.file, {name: vars(options)[name] for name in COLUMNS[kind.name]})
    task = kind.plan(series, {name: vars(options)[name] for name in SETTINGS[kind.name]})
    # The folder is touched only once the model has accepted the target.
    rule, folder = task.rule(device), Folder(options.out)
    folder.path.mkdir(parents=True, exist_ok=True)
    with folder.locked(), writing_to(folder.path):
        run = _claim(folder, task, rule, options)
        say(*series.notes, *task.notes())
        _learn(folder, run, rule, options)


def _claim(folder: Folder, task: Task, rule: BackingOff, options: Namespace) -> Run:
    """The run to work on: the folder's own if it is to go on, or else a new one."""
    old = _existing(folder, options)
    same = old is not None and not old.measurements and old.task.same_as(task)
    if old and same and not options.overwrite and (options.resume or folder.published() is None):
        say(f"Resuming {folder.path} after trial {max(old.history.trials, 0)}.")
        return Run(task, model_errors=old.model_errors[:1])
    if old and not options.overwrite:
        raise ValueError(_refusal(folder.path, old, same, options.resume))
    with blamed_on(options.file):
        rule.system()
    run = Run(task, model_errors=[task.error(rule)])
    _start(folder, run, rule, old, options.overwrite)
    return run


def _existing(folder: Folder, options: Namespace) -> Run | None:
    if not folder.checkpoint.exists():
        return None
    try:
        return folder.open()[0]
    except CheckpointError as error:
        if options.overwrite:
            return None
        raise CheckpointError(f"{error} --overwrite sets it aside.") from None


def _refusal(path: Path, old: Run, same: bool, resume: bool) -> str:
    if same:
        state, remedy = "this run, finished", "--resume to go on with more --trials, "
    elif old.measurements:
        state, remedy = "a run with measurements, which only 'refine' continues", ""
    else:
        state = f"a run of another target or other settings ({old.task.labels.source})"
        remedy = "its own file and flags to --resume it, " if resume else ""
    return f"{path} holds {state}; give {remedy}--overwrite to replace it, or another --out."


def _start(folder: Folder, run: Run, rule: BackingOff, old: Run | None, overwrite: bool) -> None:
    """Make the folder that of `run`. The old run's files go only once the new one is saved."""
    ours = [folder.checkpoint, *folder.derived(old)] if old else []
    foreign = [p for p in [folder.checkpoint, *folder.derived(run)] if p.exists() and p not in ours]
    if foreign and not overwrite:
        raise ValueError(
            f"{foreign[0]} exists, and is not part of a run; give another --out, or --overwrite to "
            "set it aside."
        )
    with signals.postponed():
        for path in foreign:
            say(f"Set {path} aside as {set_aside(path).name}.")
        checkpoint.save(folder.checkpoint, rule.system, rule, **run.extras())
        for path in ours[1:] + folder.events():
            path.unlink(missing_ok=True)


def _learn(folder: Folder, run: Run, rule: BackingOff, options: Namespace) -> None:
    task, chosen = run.task, options.tolerance is not None
    with folder.monitor() as monitor:
        with blamed_on(options.file), task.muted():
            run.history = train(
                rule.system,
                rule,
                options.trials,
                tolerance=options.tolerance if chosen else task.tolerance,
                patience=None if chosen else task.patience,
                monitor=monitor,
                checkpoint=folder.checkpoint,
                extras=run.extras(),
            )
        run.model_errors.append(task.error(rule))
        run.keep_protocol(rule)
        # The rule stays as its last trial left it, so that --resume goes on bit for bit.
        saved = checkpoint.read(folder.checkpoint) | {"history": run.history.state_dict()}
        folder.publish(run, rule, saved).log(monitor, run.history.trials)
    problems = task.problems(rule)
    for problem in problems:
        warnings.warn(problem, stacklevel=1)
    before, after = map(task.labels.amount, run.model_errors)
    written = [task.protocol_file, PICTURE, task.movie_file]
    say(
        "" if problems else run.history.report,  # which would repeat them
        f"The model's rms error went from {before} to {after}.",
        f"Wrote {', '.join(str(folder.path / name) for name in written if name)}.",
    )
