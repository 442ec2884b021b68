"""The limits on the next protocol: a net under the checks of a recording."""

from typing import Any

from torch import Tensor

from torchlocal.core.text import amount
from torchlocal.lab.options import SETTINGS
from torchlocal.lab.record import Record
from torchlocal.rules import limits
from torchlocal.rules.composed import ComposedRule


def impose(run: Record, rule: ComposedRule, options: dict[str, Any]) -> None:
    """Remember the limits among `options` in `run`, and give `rule` all that now hold."""
    task = run.task
    given = {name: options[name] for name in ("bounds", "max_step") if options[name] is not None}
    if "bounds" in given and "bounds" not in SETTINGS[task.name]:
        raise ValueError(f"--bounds does not apply to a {task.name} run; leave it out.")
    if "bounds" in given and run.measurements and run.measurements[-1].verdict == "unheard":
        rule.forget()  # so that it probes again, at the size that the bounds give
    task.settings.update(given)
    if "bounds" in given:
        rule.settings["bounds"] = limits.as_bounds(given["bounds"], rule.system.protocol)
    rule.settings["max_step"] = task.settings.get("max_step")


def notes(run: Record, limit: Tensor | None) -> list[str]:
    """Says so if the last step was as long as it may be."""
    change = (run.protocols[-1] - run.protocols[-2]).abs()
    if limit is None or not (held := change >= 0.999 * limit.cpu()).any():
        return []
    size = amount(float(change[held].max()), run.task.protocol_unit)
    if run.task.settings.get("max_step"):
        return [f"The change was limited to {size} by --max-step."]
    return [f"The change was limited to {size}, to be safe; --max-step sets another limit."]
