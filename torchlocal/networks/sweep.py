"""The feedback pass: carry the output error down a record."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlocal.networks import replay
from torchlocal.networks.derivatives import DERIVATIVES, IN_PLACE, UNSHARED, Errors
from torchlocal.networks.direct import Direct
from torchlocal.networks.feedback import Feedback
from torchlocal.networks.record import ACTIVITY, Step, Value, steps_below


def sweep(
    outputs: Sequence[Value], errors: Errors, feedback: Feedback, *, retain: bool = False
) -> dict[Value, Tensor]:
    """The error that reaches each source, such as a parameter, from the errors of `outputs`.

    Unless `retain` is set, each step frees its observables as soon as it has been passed.
    """
    steps = steps_below(outputs)
    direct = Direct(outputs, errors, steps, feedback) if feedback.method == "dfa" else None
    arrived = _Arrivals()
    with torch.no_grad(), torch._C._DisableAutocast():
        for value, error in zip(outputs, errors, strict=True):
            arrived.add(value, error)
        for step in steps:
            if step not in arrived.steps:
                continue
            arrived.take_from(step, feedback, direct)
            if not retain:
                step.kept = None
    return arrived.sources


class _Arrivals:
    """Sums the errors that reach each value by different paths."""

    def __init__(self) -> None:
        self.steps: dict[Step, list[Tensor | None]] = {}
        self.sources: dict[Value, Tensor] = {}
        self._unshared: set[Step] = set()  # steps whose error nothing else holds

    def take_from(self, step: Step, feedback: Feedback, direct: Direct | None) -> None:
        """Pass the errors of `step` on to its inputs, and let go of them."""
        errors = self.steps.pop(step)
        if step in self._unshared and step.op in IN_PLACE:
            passed = IN_PLACE[step.op](step.observables(), *errors)
        else:
            passed = _pass(step, errors, feedback, direct)
        for value, error in zip(step.inputs, passed, strict=False):
            self.add(value, error)
        if step.op in UNSHARED and step.inputs[0].step:
            self._unshared.add(step.inputs[0].step)

    def add(self, value: Value, error: Tensor | None) -> None:
        if error is None or not value.learns:
            return
        error = _fitted(error, value)
        if value.step is None:
            self.sources[value] = _sum(self.sources.get(value), error)
        else:
            errors = self.steps.setdefault(value.step, [None] * len(value.step.shapes))
            errors[value.index] = _sum(errors[value.index], error)


def _sum(old: Tensor | None, new: Tensor) -> Tensor:
    if old is None:
        return new
    return new + old if old.is_sparse else old + new  # torch adds sparse to dense only


def _fitted(error: Tensor, value: Value) -> Tensor:
    """Undo the broadcasting and the promotion of type that `value` went through."""
    if error.shape != value.shape:
        error = error.sum_to_size(value.shape)
    if error.dtype != value.dtype:
        error = (error if value.dtype.is_complex else error.real).to(value.dtype)
    return error


def _pass(step: Step, errors: Errors, feedback: Feedback, direct: Direct | None) -> Errors:
    """The errors of the inputs of `step`.

    The update of a weight reads only the layer's input and its error, and the error of that input
    reads only the weight. So feedback alignment is the ordinary derivative with B in place of W.
    """
    rule = DERIVATIVES[step.op].rule if step.op in DERIVATIVES else replay.pull_back
    kept, wanted = step.observables(), [value.learns for value in step.inputs]
    if feedback.method == "exact":
        return rule(step, kept, wanted, *errors)
    if step.synapse is None or not wanted[step.synapse[0]]:
        _refuse_computed_weight(step, wanted)
        return rule(step, kept, wanted, *errors)
    activity, weight = step.synapse
    if direct is None:
        kept[weight] = feedback.of_value(step.inputs[weight])
        return rule(step, kept, wanted, *errors)
    wanted[activity] = False
    passed: list[Tensor | None] = [None] * len(wanted)
    if any(wanted):
        passed = list(rule(step, kept, wanted, *errors))
    passed[activity] = direct.project(step)
    return passed


def _refuse_computed_weight(step: Step, wanted: list[bool]) -> None:
    if (
        step.name in ("linear", "convolution")
        and wanted[0]
        and wanted[1]
        and step.inputs[1].role is ACTIVITY
    ):
        raise NotImplementedError(
            f"The weight {tuple(step.inputs[1].shape)} of a {step.name} "
            "depends on the input or was computed before the forward pass, so no fixed feedback "
            "can stand for it; compute it from parameters inside forward(), or write a product "
            "of two activities with matmul."
        )
