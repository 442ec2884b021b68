"""The local derivative of one step: from the errors of its outputs to those of its inputs.

Weight layers and the commonest other operations have a rule here. Any other runs again, alone,
under `torch.func.vjp`: that is slower and stores all its inputs, but is just as exact.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlocal.networks.kernels import product
from torchlocal.networks.record import Step

aten = torch.ops.aten
Errors = Sequence[Tensor | None]
RESULT = -1  # inputs are counted from the start of `kept`, and results from its end


class Derivative(NamedTuple):
    """`rule(step, kept, wanted, *errors)`, and the places in `kept` that it reads.

    A rule may leave broadcast axes in its errors; the sweep sums over them.
    """

    rule: Callable[..., Errors]
    reads: tuple[int, ...] | None  # None for every input


DERIVATIVES: dict[Any, Derivative] = {}


def _derivative(
    *ops: Any, reads: tuple[int, ...] | None = ()
) -> Callable[[Callable[..., Errors]], Callable[..., Errors]]:
    def register(rule: Callable[..., Errors]) -> Callable[..., Errors]:
        DERIVATIVES.update(dict.fromkeys(ops, Derivative(rule, reads)))
        return rule

    return register


@_derivative(aten.linear.default, reads=(0, 1))
def _linear(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    activity, weight, rows = kept[0], kept[1], error
    if error.is_complex():
        activity, weight = activity.conj_physical(), weight.conj_physical()
    if error.ndim != 2 or weight.ndim != 2:
        activity, weight = (torch.atleast_2d(part).flatten(0, -2) for part in (activity, weight))
        rows = error.reshape(len(activity), len(weight))
    return (
        product(rows, weight).view(step.inputs[0].shape) if wanted[0] else None,
        product(rows.T, activity) if wanted[1] else None,
        error,
    )


@_derivative(aten.mm.default, aten.bmm.default, reads=(0, 1))
def _product(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return error @ kept[1].mH if wanted[0] else None, kept[0].mH @ error if wanted[1] else None


@_derivative(aten.convolution.default, reads=(0, 1))
def _convolution(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    geometry = step.call[0][3:]
    mask = [*wanted, False][:3]  # there may be no bias
    errors: Errors = aten.convolution_backward.default(
        error, kept[0], kept[1], [error.shape[1]], *geometry, mask
    )
    return errors


@_derivative(aten.embedding.default, reads=(1,))
def _embedding(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    _, _, *options = step.named().values()
    return [aten.embedding_backward.default(error, kept[1], step.inputs[0].shape[0], *options)]


@_derivative(aten.relu.default, aten.relu_.default, reads=(RESULT,))
def _relu(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [aten.threshold_backward.default(error, kept[RESULT], 0)]


def _relu_in_place(kept: list[Tensor], error: Tensor) -> Errors:
    return [aten.threshold_backward.grad_input(error, kept[RESULT], 0, grad_input=error)]


# The largest error of a CNN is the one below its pooling. That rule makes it anew, so the next
# may overwrite it and spare an allocation.
UNSHARED = {aten.max_pool2d_with_indices.default}
IN_PLACE: dict[Any, Callable[..., Errors]] = dict.fromkeys(
    [aten.relu.default, aten.relu_.default], _relu_in_place
)


@_derivative(aten.tanh.default, aten.tanh_.default, reads=(RESULT,))
def _tanh(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [aten.tanh_backward.default(error, kept[RESULT])]


@_derivative(aten.sigmoid.default, aten.sigmoid_.default, reads=(RESULT,))
def _sigmoid(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [aten.sigmoid_backward.default(error, kept[RESULT])]


@_derivative(aten.add.Tensor, aten.add_.Tensor)
def _sum(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    alpha = step.call[1].get("alpha", 1)
    return error, error if alpha == 1 else alpha * error


@_derivative(aten.mul.Tensor, aten.mul_.Tensor, reads=None)
def _scaling(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    (first, second), _ = step.arguments([tensor.conj() for tensor in kept])
    if not isinstance(first, Tensor):
        first, second = second, first
    if not isinstance(second, Tensor):
        second = second.conjugate()
    return [error * by if want else None for by, want in zip((second, first), wanted, strict=False)]


@_derivative(aten.clone.default, aten._to_copy.default, aten.expand.default, aten.alias.default)
def _copy(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [error]


@_derivative(aten.copy_.default)
def _overwrite(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return torch.zeros_like(error), error


@_derivative(aten.take.default, reads=(1,))
def _take(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [error.new_zeros(step.inputs[0].shape).put_(kept[1], error, accumulate=True)]


@_derivative(aten.put.default, reads=(1,))
def _put(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    part = error.take(kept[1])
    rest = error if step.named()["accumulate"] else error.put(kept[1], torch.zeros_like(part))
    return rest, None, part.view(step.inputs[2].shape)


@_derivative(aten.view.default, aten._unsafe_view.default, aten.unsqueeze.default, aten.squeeze.dim)
def _reshape(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [error.reshape(step.inputs[0].shape)]


@_derivative(aten.t.default, aten.transpose.int)
def _transpose(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor) -> Errors:
    return [step.op(error, *step.call[0][1:])]


@_derivative(aten.max_pool2d_with_indices.default, reads=(0, RESULT))
def _max_pool(step: Step, kept: list[Tensor], wanted: list[bool], error: Tensor, _: None) -> Errors:
    arguments = step.named(kept).values()
    return [aten.max_pool2d_with_indices_backward.default(error, *arguments, kept[RESULT])]


@_derivative(aten.native_batch_norm.default, reads=(0, 1, 2, 3, 4, -2, -1))
def _batch_norm(step: Step, kept: list[Tensor], wanted: list[bool], *errors: Tensor) -> Errors:
    activity, gain, bias, *running, training, _, eps = step.named(kept).values()
    found = aten.native_batch_norm_backward.default(
        errors[0], activity, gain, *running, *kept[-2:], training, eps, _mask(wanted, gain, bias)
    )
    return _present(found, gain, bias)


@_derivative(aten.native_layer_norm.default, reads=(0, 1, 2, -2, -1))
def _layer_norm(step: Step, kept: list[Tensor], wanted: list[bool], *errors: Tensor) -> Errors:
    activity, shape, gain, bias, _ = step.named(kept).values()
    found = aten.native_layer_norm_backward.default(
        errors[0], activity, shape, *kept[-2:], gain, bias, _mask(wanted, gain, bias)
    )
    return _present(found, gain, bias)


def _mask(wanted: list[bool], gain: Tensor | None, bias: Tensor | None) -> list[bool]:
    """`wanted` for the input, the gain and the bias of a normalisation, which may lack either."""
    flags = iter(wanted[1:])
    return [wanted[0], *(part is not None and next(flags) for part in (gain, bias))]


def _present(errors: Errors, gain: Tensor | None, bias: Tensor | None) -> Errors:
    pairs = zip(errors[1:], (gain, bias), strict=True)
    return [errors[0], *(error for error, part in pairs if part is not None)]
