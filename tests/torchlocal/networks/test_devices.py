"""What differs off the CPU, as far as it can be tried without another device."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment


def as_on_a_gpu(m, x):
    """What torch's recurrent cells call on other devices. The CPU has no such kernel."""
    cell, state = m.cell, x.cos()
    gates = F.linear(x, cell.weight_ih), F.linear(state, cell.weight_hh)
    if isinstance(cell, nn.GRUCell):
        return torch.ops.aten._thnn_fused_gru_cell(*gates, state, cell.bias_ih, cell.bias_hh)[0]
    return torch.ops.aten._thnn_fused_lstm_cell(*gates, x.sin(), cell.bias_ih, cell.bias_hh)[:2]


def as_on_the_cpu(m, x):
    return m.cell(x, x.cos() if isinstance(m.cell, nn.GRUCell) else (x.cos(), x.sin()))


@pytest.mark.parametrize("kind", [nn.LSTMCell, nn.GRUCell])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("method", ["exact", "fa", "dfa"])
def test_a_fused_recurrent_cell_learns_as_the_plain_one(kind, bias, method):
    model, x = zoo.Model(None, cell=kind(6, 6, bias)), torch.randn(4, 6)
    FeedbackAlignment(model, 0.1, method)
    found = []
    for model.function in (as_on_a_gpu, as_on_the_cpu):
        found.append((zoo.updates(model, inputs := x.clone().requires_grad_()), inputs.grad))
    assert_close(*found)


@pytest.mark.parametrize("method", ["exact", "fa"])
def test_an_error_returns_to_the_device_that_its_activity_came_from(method, monkeypatch):
    model = zoo.between(lambda m, h: h.to("meta"))
    model.last.to("meta")
    FeedbackAlignment(model, 0.1, method)
    output, move = model(torch.randn(4, 6)), torch.Tensor.to

    def with_ones(tensor, *where):  # a meta tensor has no values to bring back
        leaves = tensor.is_meta and where[0] == torch.device("cpu")
        return torch.ones(tensor.shape) if leaves else move(tensor, *where)

    monkeypatch.setattr(torch.Tensor, "to", with_ones)
    output.sum().backward()
    assert model.first.bias.grad.tolist() == [4] * 6 and model.last.bias.grad.is_meta
