"""Put the recorder around a model's forward, and hand its outputs to the loss."""

import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from torchlocal.networks import parallel, structures
from torchlocal.networks.derivatives import Errors
from torchlocal.networks.feedback import Feedback, layer_weights
from torchlocal.networks.ledger import Ledger
from torchlocal.networks.names import Names
from torchlocal.networks.record import Value
from torchlocal.networks.recorder import Recorder
from torchlocal.networks.sweep import sweep


class _Thread(threading.local):
    recording = False


_thread = _Thread()


class Exit(NamedTuple):
    """An output that waits for its error, and the module whose call returned it."""

    value: Value
    module: nn.Module


class Attachment:
    """Records every call of `model`, or of a part of it, while gradients are on.

    Attributes:
        explicit: record under `no_grad` too, and leave the outputs in `waiting`.
        waiting: the outputs of explicit passes. An entry goes when its tensor does.
        wrapper: the `DistributedDataParallel` through which explicit passes were called.
    """

    def __init__(self, model: nn.Module, feedback: Callable[[], Feedback]) -> None:
        self.model, self.feedback, self.names = model, feedback, Names(model)
        self.explicit = False
        self.wrapper: parallel.Wrapper | None = None
        self.waiting: Any = WeakTensorKeyDictionary()
        self._forwards: list[_Forward] = []

    @property
    def attached(self) -> bool:
        return bool(self._forwards)

    def attach(self) -> None:
        """Wrap each module that has parameters, so that no call of one escapes to autograd."""
        for module in self.model.modules():
            if isinstance(earlier := vars(module).get("forward"), _Forward):
                earlier.attachment.remove()
        for module in self.model.modules():
            has_parameters = next(module.parameters(), None) is not None
            if has_parameters and not isinstance(module, torch.jit.ScriptModule):
                self._forwards.append(_Forward(self, module))
                vars(module)["forward"] = self._forwards[-1]

    def remove(self) -> None:
        for forward in self._forwards:
            forward.remove()
        self._forwards = []

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def record(self, forward: "_Forward", args: Any, kwargs: dict[str, Any]) -> Any:
        """Run `forward` and return its result, with outputs that can take an error."""
        recorder = Recorder(self.names)
        ledger = recorder.ledger
        inputs = structures.find_tensors([*args, *kwargs.values()])
        if self.explicit:
            states = [slot[2] for slot in structures.stored_tensors(forward.parts)]
            self._resume(ledger, inputs + states)
        for tensor in inputs:
            if not ledger.known(tensor):
                ledger.admit(tensor, is_input=True)
        _thread.recording = True
        try:
            with recorder.running():
                result = forward.__wrapped__(*args, **kwargs)
        finally:
            _thread.recording = False
        return self._connect(result, forward, ledger)

    def _connect(self, result: Any, forward: "_Forward", ledger: Ledger) -> Any:
        # What a module keeps of the pass, such as a state or a penalty, is an output too.
        stored = [
            slot for slot in structures.stored_tensors(forward.parts) if ledger.known(slot[2])
        ]
        tensors = structures.find_tensors(result) + [tensor for _, _, tensor in stored]
        values = {tensor: ledger.read(tensor) for tensor in tensors}
        ledger.close()
        exits = {t: Exit(v, forward.module) for t, v in values.items() if v.learns and v.step}
        if not exits:
            return result
        fresh = dict(zip(exits, self._hand_over(exits, ledger.sources), strict=True))
        for holder, name, tensor in stored:
            holder[name] = fresh.get(tensor, tensor)
        return structures.map_tensors(lambda tensor: fresh.get(tensor, tensor), result)

    def _resume(self, ledger: Ledger, tensors: list[Tensor]) -> None:
        """Continue the records of earlier explicit passes, as autograd would chain them."""
        self.wrapper = parallel.running_wrapper() or self.wrapper
        for tensor in tensors:
            if tensor in self.waiting:
                ledger.bind(tensor, self.waiting[tensor].value)

    def _hand_over(self, exits: dict[Tensor, Exit], sources: list[Value]) -> Sequence[Tensor]:
        # Aliases, since the record may keep an output and must not keep itself alive through it.
        outputs = [tensor.detach() for tensor in exits]
        if self.explicit:
            self.waiting.update(zip(outputs, exits.values(), strict=True))
            return outputs
        job = self, list(exits.values()), sources
        bridge: Callable[..., Sequence[Tensor]] = FeedbackPass.apply
        return bridge(job, outputs, *(value.source for value in sources))

    def send(self, exits: Sequence[Exit], errors: Errors, retain: bool) -> dict[Value, Tensor]:
        """The feedback pass from `exits`."""
        feedback = self.feedback()
        for module in {exit.module for exit in exits} - {self.model}:
            if feedback.method == "dfa" and set(layer_weights(self.model)) - {*module.parameters()}:
                raise RuntimeError(
                    f'method="dfa" needs the error of the whole {type(self.model).__name__}, but '
                    f"its part {type(module).__name__} was called alone; call the model, or give "
                    "that part to the optimizer."
                )
        return sweep([exit.value for exit in exits], errors, feedback, retain=retain)


class FeedbackPass(torch.autograd.Function):
    """The one node that autograd sees between the parameters and the model's outputs.

    Its results reach `.grad` the usual way, so hooks, accumulation and the reducer of
    `DistributedDataParallel` work on them unchanged.
    """

    @staticmethod
    def forward(ctx: Any, job: Any, outputs: list[Tensor], *sources: Tensor) -> tuple[Tensor, ...]:
        ctx.job = job
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *errors: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "create_graph=True asks for the derivative of the feedback, which is no gradient; "
                "call optimizer.remove() first to differentiate the model twice."
            )
        attachment, exits, sources = ctx.job
        retain = torch._C._autograd._get_current_graph_task_keep_graph()
        found = attachment.send(exits, errors, retain)
        return None, None, *map(found.get, sources)


class _Forward:
    """Stands in a module's `forward`. Hooks could not clean up after a `KeyboardInterrupt`."""

    def __init__(self, attachment: Attachment, module: nn.Module) -> None:
        self.attachment, self.module, self.parts = attachment, module, list(module.modules())
        self.__wrapped__ = module.forward
        self._own = "forward" in vars(module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        wanted = torch.is_grad_enabled() or self.attachment.explicit
        if _thread.recording or not wanted or not self.attachment.attached:
            return self.__wrapped__(*args, **kwargs)
        return self.attachment.record(self, args, kwargs)

    def remove(self) -> None:
        if vars(self.module).get("forward") is not self:
            return  # wrapped again by someone else; from now on this passes calls through
        del vars(self.module)["forward"]
        if self._own:
            vars(self.module)["forward"] = self.__wrapped__

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle of the model gets the plain forward, and needs no torchlocal to load.
        # The module is still empty when that is looked up, so its class supplies it.
        if self._own:
            return operator.getitem, ([self.__wrapped__], 0)
        return getattr, (self.module, "forward")
