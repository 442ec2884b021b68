"""The content of `summary.json`."""

import math
from typing import Any

from torchlocal.lab.record import Record

PICTURE = "result.png"


def archived(run: Record, number: int) -> str:
    """Where protocol `number` is kept, within the run's folder."""
    return f"protocols/{run.task.protocol_file.replace('.', f'-{number:03}.')}"


def summarize(run: Record) -> dict[str, Any]:
    """The run in plain values. The model's losses and the apparatus's stay apart."""
    task, labels, first_measured = run.task, run.task.labels, run.model_trials + 1
    measurements = [
        {
            "protocol": archived(run, number),
            "files": [repeat.source for repeat in measurement.repeats],
            "rms_error": measurement.error,
            "loss": run.history.loss[first_measured + number],
            "backed_off": measurement.backed_off,
        }
        for number, measurement in enumerate(run.measurements)
    ]
    summary = {
        "system": task.name,
        "target": labels.source,
        "unit": labels.unit,
        "time_unit": labels.time_unit,
        "start": labels.start,
        "dt": labels.dt,
        "steps": task.steps,
        "settings": task.settings,
        "protocol": task.protocol_file,
        "projector": task.projector_file,
        "pictures": [name for name in (PICTURE, task.movie_file) if name],
        "refinements": len(measurements),
        "model": {
            "trials": run.model_trials,
            "rms_error_before": run.model_errors[0],
            "rms_error": run.model_errors[-1],
            "loss": run.history.loss[:first_measured],
            "report": run.history.report,
        },
        "apparatus": measurements,
        "best_measured_protocol": archived(run, run.best_measured) if measurements else None,
    }
    return {name: _strict(value) for name, value in summary.items()}


def _strict(value: Any) -> Any:
    """`value` with null for infinity, such as a missing bound, which JSON cannot hold."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
