"""The ways in which people write a surrogate gradient, each against autograd."""

import copy

import pytest
import torch
from torch import nn

from torchlocal import FeedbackAlignment
from torchlocal.networks import internals


@pytest.fixture
def no_frame_for_apply(monkeypatch):
    """As from torch 2.14 on."""
    monkeypatch.setattr(internals, "APPLY", None)


class WithDefault(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, threshold=0.0):
        ctx.save_for_backward(x)
        return (x > threshold).to(x)

    @staticmethod
    def backward(ctx, error):
        return error / (1 + ctx.saved_tensors[0].abs())


class Inherited(WithDefault):
    @staticmethod
    def backward(ctx, error):
        return 3 * error


class Decorated(WithDefault):
    forward = staticmethod(torch.amp.custom_fwd(WithDefault.forward, device_type="cpu"))


class NoContext(torch.autograd.Function):
    @staticmethod
    def forward(x, slope=2.0):
        return x.sign()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.slope = inputs[1]

    @staticmethod
    def backward(ctx, error):
        return ctx.slope * error, None


class Spiking(nn.Module):
    def __init__(self, spike):
        super().__init__()
        self.first, self.second, self.spike = nn.Linear(3, 5), nn.Linear(5, 2), spike

    def forward(self, x):
        return self.second(self.spike(self.first(x)))


@pytest.mark.parametrize("function", [WithDefault, Inherited, Decorated, NoContext])
@pytest.mark.parametrize("apply", [internals.APPLY, None], ids=["as installed", "no frame"])
def test_a_function_keeps_its_own_backward(function, apply, monkeypatch):
    monkeypatch.setattr(internals, "APPLY", apply)
    model, x = Spiking(function.apply), torch.randn(4, 3)
    reference = copy.deepcopy(model)
    FeedbackAlignment(model, lr=0.1, method="exact")
    for network in (model, reference):
        network(x).square().sum().backward()
    torch.testing.assert_close(model.first.weight.grad, reference.first.weight.grad)


def test_functions_that_cannot_be_told_apart_are_refused(no_frame_for_apply):
    class Parent(NoContext):
        @staticmethod
        def forward(x, slope=2.0):
            return x.round()

    class Child(Parent):
        @staticmethod
        def backward(ctx, error):
            return error, None

    model = Spiking(Child.apply)
    FeedbackAlignment(model, lr=0.1)
    with pytest.raises(NotImplementedError, match="Parent and Child share one forward"):
        model(torch.randn(4, 3))


def test_a_function_that_leaves_no_trace_is_refused(no_frame_for_apply):
    class Untouched(Inherited):
        forward = staticmethod(lambda ctx, x: x)

    model = Spiking(Untouched.apply)
    FeedbackAlignment(model, lr=0.1)
    with pytest.raises(NotImplementedError, match=r"return x.view_as\(x\)"):
        model(torch.randn(4, 3))
