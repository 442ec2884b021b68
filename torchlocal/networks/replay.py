"""Run one recorded step again, on its own and without side effects."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchlocal.networks.record import Step, results_in


def random_state(device: torch.device) -> tuple[torch.device, Tensor] | None:
    """What `run` needs to draw the same numbers again on `device`."""
    if device.type == "meta":
        return None
    if device.type == "cpu":
        return device, torch.get_rng_state()
    return device, torch.get_device_module(device).get_rng_state(device)


def _set_random_state(device: torch.device, state: Tensor) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def rewound(state: tuple[torch.device, Tensor] | None) -> Iterator[None]:
    """Draw from the generator as it was at `state`, then put it back as it is now."""
    now = state and random_state(state[0])
    if state:
        _set_random_state(*state)
    try:
        yield
    finally:
        if now:
            _set_random_state(*now)


def run(step: Step, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of `step` for the inputs `tensors`, which stay as they are."""
    # Batch norm moves its running statistics without saying so in its schema.
    if step.is_custom or step.op._schema.is_mutable or "batch_norm" in step.name:
        tensors = [tensor.clone() for tensor in tensors]
    args, kwargs = step.arguments(tensors)
    with rewound(step.random):
        return results_in(step.op(*args, **kwargs))


def pull_back(
    step: Step, kept: list[Tensor], wanted: list[bool], *errors: Tensor | None
) -> list[Tensor | None]:
    """The errors of the `wanted` inputs, from the vector-Jacobian product of this step alone."""

    def outputs(*varied: Tensor) -> list[Tensor]:
        fresh = iter(varied)
        tensors = [next(fresh) if want else old for old, want in zip(kept, wanted, strict=False)]
        results = run(step, tensors)
        if len(results) != len(errors):
            raise NotImplementedError(
                f"{step.name} returns {len(results)} tensors, and feedback can "
                "follow an autograd.Function with one only; write a Function for each."
            )
        return [out for out, error in zip(results, errors, strict=True) if error is not None]

    varied = [tensor.detach() for tensor, want in zip(kept, wanted, strict=False) if want]
    vjp: Any = _vjp_of_function if step.is_custom else torch.func.vjp
    found = iter(vjp(outputs, *varied)[1]([error for error in errors if error is not None]))
    return [next(found) if want else None for want in wanted]


def _vjp_of_function(function: Any, *inputs: Tensor) -> tuple[Any, Any]:
    """Like `torch.func.vjp`, which refuses a Function without `setup_context`."""
    with torch.enable_grad():
        outputs = function(*(tensor.requires_grad_() for tensor in inputs))
    return outputs, lambda errors: torch.autograd.grad(outputs, inputs, errors, allow_unused=True)
