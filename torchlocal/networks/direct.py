"""Direct feedback: project the output error onto the input of a weight layer.

Each row of the layer's input must get the error of its own sample, and of its own token where
the output has one per token. Models transpose and merge those axes (attention does both), so
they are traced down the record and not guessed from sizes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlocal.networks.feedback import Feedback
from torchlocal.networks.record import ACTIVITY, WEIGHT, Step, Value

_RESHAPES = ("view", "_unsafe_view", "squeeze", "unsqueeze", "squeeze_", "unsqueeze_")
_TURNS = ("permute", "t", "transpose", "transpose_")


class Digit(NamedTuple):
    """An axis of the output, or a factor of one, as found in another tensor.

    Element `i` of that tensor, flattened, is at `i // period % size` along it; `origin` is the
    period in the output itself.
    """

    period: int
    size: int
    origin: int


class Direct:
    """The errors of one feedback pass, ready to be projected onto any layer."""

    def __init__(
        self,
        outputs: Sequence[Value],
        errors: Sequence[Tensor | None],
        steps: list[Step],
        feedback: Feedback,
    ) -> None:
        # A single number, such as a penalty, says nothing about any one sample.
        self._errors = {i: e for i, e in enumerate(errors) if e is not None and e.ndim}
        self._outputs, self._steps, self._feedback = outputs, steps, feedback
        self._rows_in_order = not any(step.name in _TURNS for step in steps)
        self._traces: dict[int, dict[Value, list[Digit]]] = {}

    def project(self, step: Step) -> Tensor:
        """`Σ error · B` over the outputs, shaped like the input of the weight layer `step`."""
        if not self._errors:
            raise ValueError(
                'method="dfa" projects the error of each sample, but the model returned only a '
                "single number; return the predictions, and compute the loss outside the model."
            )
        first, *others = (self._project(step, i, error) for i, error in self._errors.items())
        return sum(others, first)

    def _project(self, step: Step, output: int, error: Tensor) -> Tensor:
        activity, weight = step.factors
        if not activity.shape.numel():
            return error.new_zeros(activity.shape)
        units, digits = _units(step), self._digits(step, output, error.shape)
        has_samples = error.ndim > 1 and len(error) > 1
        sample = math.prod(error.shape[1:])
        if has_samples and activity.role is WEIGHT and all(d.origin < sample for d in digits):
            error = error.sum(0)  # a learned input, which all samples share
        elif has_samples and not digits:
            raise ValueError(
                f'method="dfa" cannot tell which rows of an output {tuple(error.shape)} belong '
                f'to which rows of a layer\'s input {tuple(activity.shape)}; use method="fa".'
            )
        rows = _gather(error, [(digit.origin, digit.size) for digit in digits])
        matrix = self._feedback.projection(weight, output, (rows.shape[1], units[1]), rows)
        return _spread(rows @ matrix, [*(digit[:2] for digit in digits), units], activity.shape)

    def _digits(self, step: Step, output: int, shape: torch.Size) -> list[Digit]:
        """The axes of an output that tell apart the rows of a layer's input."""
        activity, (period, units) = step.factors[0], _units(step)
        count = activity.shape.numel()
        if (
            self._rows_in_order
            and period == 1
            and count == shape[0] * units
            and activity.role is ACTIVITY
        ):
            return [Digit(units, shape[0], math.prod(shape[1:]))]  # a row for each sample
        if count == units and activity.role is ACTIVITY:  # one row, for the whole output
            return [Digit(units, 1, 1)]
        if output not in self._traces:
            self._traces[output] = _trace(self._outputs[output], self._steps)
        digits = _outside(self._traces[output].get(activity, []), period, units)
        if activity.role is WEIGHT:
            return digits
        return digits + _by_size(shape, activity.shape, [*digits, Digit(period, units, 0)])


def _units(step: Step) -> tuple[int, int]:
    """The period and the number of the input units of a weight layer."""
    assert step.synapse
    shape = step.factors[0].shape
    if step.name == "convolution":
        return 1, math.prod(shape[1:])
    weight_first = step.synapse[1] < step.synapse[0] and len(shape) > 1
    return (shape[-1], shape[-2]) if weight_first else (1, shape[-1])


def _trace(output: Value, steps: list[Step]) -> dict[Value, list[Digit]]:
    """Where the axes of `output` lie in each activity below it."""
    whole = Digit(1, output.shape.numel(), 1)
    found = {output: [digit for _, digit in _split([whole], output.shape)]}
    made = {output.step: [output]}
    for step in steps:
        for result in made.get(step, []):
            for value in step.inputs:
                if not value.learns or (step.synapse and value is not step.factors[0]):
                    continue
                digits = _carry(step, found[result], result.shape, value.shape)
                if value not in found:
                    made.setdefault(value.step, []).append(value)
                found[value] = max(found.get(value, []), digits, key=_rows)
    return found


def _rows(digits: list[Digit]) -> int:
    return math.prod(digit.size for digit in digits)


def _carry(
    step: Step, digits: list[Digit], after: Sequence[int], before: Sequence[int]
) -> list[Digit]:
    """The digits of a result shaped `after`, as they lie in an input shaped `before`."""
    if step.name in _RESHAPES:
        return digits
    axes, carried = _axes(step, len(after), len(before)), []
    for axis, digit in _split(digits, after):
        source = axes[axis]
        if 0 <= source < len(before) and before[source] == after[axis]:
            period = digit.period // _period(after, axis) * _period(before, source)
            carried.append(digit._replace(period=period))
    return _outside(carried, *_units(step)) if step.synapse else carried


def _axes(step: Step, after: int, before: int) -> list[int]:
    """For each axis of a step's result, the axis of the input that it continues."""
    axes, name, named = list(range(after)), step.name, {} if step.is_custom else step.named()
    if name == "permute":
        return [axis % before for axis in named["dims"]]
    if name in _TURNS and after > 1:
        first, second = named.get("dim0", 0), named.get("dim1", 1)
        axes[first], axes[second] = axes[second], axes[first]
    elif name == "stack":
        new = named["dim"] % after
        return [-1 if axis == new else axis - (axis > new) for axis in axes]
    elif after > before:  # broadcast
        return [axis - (after - before) for axis in axes]
    elif after < before and named.get("dim") not in (None, []):
        gone = named["dim"] if isinstance(named["dim"], list) else [named["dim"]]
        return [axis for axis in range(before) if axis not in gone and axis - before not in gone]
    return axes


def _period(shape: Sequence[int], axis: int) -> int:
    return math.prod(shape[axis + 1 :])


def _split(digits: list[Digit], shape: Sequence[int]) -> Iterator[tuple[int, Digit]]:
    """The digits cut at the borders between the axes of `shape`, each with its axis."""
    for axis, length in enumerate(shape):
        start = _period(shape, axis)
        for period, size, origin in digits:
            low, high = max(period, start), min(period * size, start * length)
            if low < high and not (
                low % period or low % start or high % low or start * length % high
            ):
                yield axis, Digit(low, high // low, origin * low // period)


def _outside(digits: list[Digit], period: int, size: int) -> list[Digit]:
    return [d for d in digits if d.period >= period * size or d.period * d.size <= period]


def _by_size(output: Sequence[int], shape: Sequence[int], taken: list[Digit]) -> list[Digit]:
    """Leading axes of the output that the trace lost, if just one free axis has their size."""
    found: list[Digit] = []
    for axis, size in enumerate(output[:-1]):
        origin = _period(output, axis)
        if any(origin <= digit.origin < origin * size for digit in taken):
            continue
        used = {place for place, _ in _split(taken + found, shape)}
        free = [place for place, n in enumerate(shape) if n == size > 1 and place not in used]
        if len(free) == 1:
            found.append(Digit(_period(shape, free[0]), size, origin))
    return found


def _layout(count: int, blocks: list[tuple[int, int]]) -> tuple[list[int], list[int]]:
    """A shape for `count` elements in which each `(period, size)` has an axis, and those axes."""
    shape, axes = [], [0] * len(blocks)
    for place in sorted(range(len(blocks)), key=blocks.__getitem__, reverse=True):
        period, size = blocks[place]
        shape += [count // (period * size), size]
        axes[place], count = len(shape) - 1, period
    return [*shape, count], axes


def _gather(error: Tensor, blocks: list[tuple[int, int]]) -> Tensor:
    """`error` as a matrix: the `blocks` count its rows, and all else its columns."""
    shape, axes = _layout(error.numel(), blocks)
    moved = error.reshape(shape).movedim(axes, list(range(len(axes))))
    return moved.reshape(math.prod(size for _, size in blocks), -1)


def _spread(rows: Tensor, blocks: list[tuple[int, int]], shape: Sequence[int]) -> Tensor:
    """Undo `_gather` into `shape`; rows that the output does not tell apart get equal shares."""
    count = math.prod(shape)
    layout, axes = _layout(count, blocks)
    sizes = [size for _, size in blocks] + [1] * (len(layout) - len(blocks))
    if count > rows.numel():
        rows = rows * (rows.numel() / count)
    return rows.view(sizes).movedim(list(range(len(axes))), axes).expand(layout).reshape(shape)
