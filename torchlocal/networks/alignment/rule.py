"""Feedback alignment as a one-line swap of the optimizer."""

from abc import ABCMeta
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchlocal.core import checks
from torchlocal.networks import parallel
from torchlocal.networks.alignment import explicit, selftest
from torchlocal.networks.alignment.attachment import Attachment
from torchlocal.networks.alignment.backward.feedback import METHODS, Feedback
from torchlocal.networks.checks import angles, verification
from torchlocal.networks.temporary import temporarily
from torchlocal.optim.rule import Rule
from torchlocal.rules.markov import MarkovRule


class FeedbackAlignment(Rule, metaclass=ABCMeta):
    """Trains any `nn.Module` without sending the error through its transposed weights.

    A layer `y = W x` with the error `δ` at its output is updated by `δ xᵀ` as usual, but passes
    on to its input, with `e` the error at the model's output:

    | `method` | Error of `x` |
    | --- | --- |
    | `"fa"` | `Bᵀδ`, with B fixed and random |
    | `"dfa"` | `Bᵀe`, with B fixed and random |
    | `"sign"` | `sign(W)ᵀδ`, times a constant |
    | `"kolen-pollack"` | `Bᵀδ`; B gets the updates and the weight decay of W, so `B → W` |
    | `"exact"` | `Wᵀδ`: the gradient, as a control |

    The model builds no autograd graph until `remove()`. `backward()` differentiates the loss by
    the model's output, and from there the feedback pass fills `.grad`.

    `FeedbackAlignment(chain, lr, target=target, distort=())` gives the rule for a Markov chain,
    `torchlocal.rules.markov.MarkovRule`.

    Args:
        model: the network, alone or in `DistributedDataParallel`.
        lr: learning rate.
        method: one of the five above.
        params: parameters or parameter groups to update; by default all of the model's.
        scale: the size of every B, as a multiple of Xavier's. By default it is 1, but a B that
            reads the output's error is smaller in a wide network. Under "dfa", convolutions
            halve it.
        seed: for B, which takes nothing from torch's global generator.
        **options: `base`, the optimizer class that applies the update (SGD), and its arguments.
            With `"kolen-pollack"`, `weight_decay` is 1e-3 unless given.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2))
        >>> optimizer = FeedbackAlignment(model, lr=0.05, momentum=0.9, method="dfa")
        >>> x = torch.randn(32, 4)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     loss = nn.functional.mse_loss(model(x), x[:, :2])
        ...     loss.backward()
        ...     optimizer.step()
        >>> loss.item() < 0.1
        True
    """

    def __new__(cls, model: Any = None, lr: Any = None, method: str = "fa", **options: Any) -> Any:
        if "target" in options:
            checks.choice("The method of a Markov chain", method, ("fa",))
            return MarkovRule(model, lr, **options)
        return super().__new__(cls)

    def __init__(
        self,
        model: nn.Module,
        lr: float,
        method: str = "fa",
        *,
        params: Any = None,
        scale: float | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if "distort" in options or (hasattr(model, "protocol") and hasattr(model, "simulate")):
            raise TypeError(
                f"There is no target for {type(model).__name__}; a Markov chain takes "
                "FeedbackAlignment(chain, lr, target=target), and a network takes no distort."
            )
        self._model, self._wrapper = parallel.unwrap(model, "FeedbackAlignment")
        checks.choice("method", method, METHODS)
        selftest.require_support()
        seed = checks.count("seed", seed, least=0)
        if method == "kolen-pollack":
            options.setdefault("weight_decay", 1e-3)
        settings = {
            "method": method,
            "scale": None if scale is None else checks.number("scale", scale),
            "seed": parallel.shared_seed(seed, self._wrapper) if self._wrapper else seed,
        }
        super().__init__(model.parameters() if params is None else params, lr, settings, **options)
        self._attachment = Attachment(self._model, self._feedback)
        self._feedback().prepare()
        self.attach()

    @property
    def feedback_matrices(self) -> dict[str, Tensor]:
        """The stored B by the name of its weight; change one in place to supply your own.

        Each is shaped like its weight. Those of `"dfa"` are `(outputs, inputs of the layer)`,
        and appear at the first feedback pass. `"sign"` and `"exact"` store none.
        """
        return dict(self.memory)

    def attach(self) -> None:
        """Take over the model's forward, as the constructor does; for use after `remove()`."""
        selftest.require_support()
        self._attachment.attach()

    def remove(self) -> None:
        """Give the model back to autograd, as it was before."""
        self._attachment.remove()

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the model's calls for `feedback`, with no autograd graph of the model."""
        self._check_attached()
        with temporarily(self._attachment, explicit=True), torch.no_grad():
            yield

    def feedback(self, output: Any, error: Any) -> None:
        """Add to `.grad` the update for `error`, the loss's derivative by a recorded `output`.

        For several outputs, `error` is a tuple or a dict like them, with None for no error.

        Example:
            >>> model = nn.Linear(2, 1)
            >>> optimizer = FeedbackAlignment(model, lr=0.1)
            >>> with optimizer.recording():
            ...     output = model(torch.tensor([[1.0, 2.0]]))
            >>> optimizer.feedback(output, torch.tensor([[3.0]]))
            >>> model.weight.grad
            tensor([[3., 6.]])
        """
        explicit.feed_back(self._attachment, output, error)
        wrapper = self._wrapper or self._attachment.wrapper
        if wrapper and wrapper.require_backward_grad_sync:
            parallel.average_updates(wrapper, wrapper)

    def estimate(self) -> None:
        """Nothing is left to do: `backward()` or `feedback` has written `.grad`."""

    def advance(self) -> None:
        super().advance()
        if self.settings["method"] == "kolen-pollack":
            self._advance_feedback()

    def alignment(self) -> dict[str, float]:
        """Degrees between the feedback and the weights of each layer; about 90 at the start.

        With `"dfa"` B is compared with the product of the weights above, in the chain of linear
        layers that ends the model.
        """
        return angles.to_weights(self._model, self._feedback())

    def gradient_alignment(self, closure: Callable[[], Any]) -> dict[str, float]:
        """Degrees between the update and the true gradient of each layer; below 90 descends.

        `closure` returns the loss. It runs twice, with the same dropout, and leaves `.grad`, the
        buffers and the random generator as they were.
        """
        with self._alone():
            updates = verification.updates_from(self._model, closure)
            return angles.between(updates, self._exact_updates(closure))

    def compare_with_autograd(
        self, closure: Callable[[], Any], tolerance: float | None = None
    ) -> dict[str, float]:
        """Check that your model is recorded rightly: `method="exact"` must give its gradient.

        Returns the relative difference of each parameter that differs, so an empty dict is a
        pass. `closure` returns the loss, as for `gradient_alignment`, and nothing is changed.
        `tolerance` is by default the square root of the precision of each parameter's dtype.

        Example:
            >>> model = nn.Sequential(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 2))
            >>> optimizer, x = FeedbackAlignment(model, lr=0.1), torch.randn(16, 4)
            >>> optimizer.compare_with_autograd(lambda: model(x).square().mean())
            {}
        """
        if tolerance is not None:
            tolerance = checks.number("tolerance", tolerance)
        with self._alone():
            updates = self._exact_updates(closure)
            with temporarily(self._attachment, paused=True):
                return verification.against_autograd(self._model, closure, updates, tolerance)

    def _alone(self) -> AbstractContextManager[Any]:
        """For a measurement that one rank may make without the others."""
        self._check_attached()
        return self._wrapper.no_sync() if self._wrapper else nullcontext()

    def _exact_updates(self, closure: Callable[[], Any]) -> dict[str, Tensor]:
        exact = Feedback("exact", None, 0, {}, self._attachment.names)
        with temporarily(self._attachment, feedback=lambda: exact):
            return verification.updates_from(self._model, closure)

    def _feedback(self) -> Feedback:
        method, scale, seed = (self.settings[name] for name in ("method", "scale", "seed"))
        return Feedback(method, scale, seed, self.memory, self._attachment.names)

    def _advance_feedback(self) -> None:
        """Give each B the step of its W, with its own momentum and decay."""
        feedback = self._feedback()
        groups: list[dict[str, Any]] = []
        state: Any = {}
        weights: dict[Tensor, Tensor] = {}
        for group in self.param_groups:
            groups.append(group | {"params": []})
            for weight in group["params"]:
                if weight.grad is not None and feedback.names.find(weight) in self.memory:
                    matrix = feedback.of_parameter(weight).detach()
                    matrix.grad = weight.grad
                    groups[-1]["params"].append(matrix)
                    state[matrix] = self.state.get(weight, {}).get("feedback", {})
                    weights[matrix] = weight
        with temporarily(self, param_groups=groups, state=state):
            super().advance()
        for matrix, weight in weights.items():
            if state[matrix]:  # plain SGD keeps nothing, and then a weight has no entry
                self.state[weight]["feedback"] = state[matrix]

    def _prepare(self) -> None:
        self._check_attached()

    def _check_attached(self) -> None:
        if not self._attachment.attached:
            raise RuntimeError(
                "This optimizer is not attached to its model, because of remove() or a newer "
                "FeedbackAlignment on it; call attach(), and use one optimizer with parameter "
                "groups for one model."
            )

    def _signature(self) -> dict[str, Any]:
        return super()._signature() | {"method": self.settings["method"]}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_attachment": self._attachment.attached}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_attachment" in state:  # a copy, not `load_state_dict`
            self._attachment = Attachment(self._model, self._feedback)
            # A model that holds its own optimizer is still empty here.
            if state["_attachment"] and vars(self._model):
                self.attach()


FeedbackAlignment.register(MarkovRule)
