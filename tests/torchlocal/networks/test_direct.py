"""Direct feedback must give each row of a layer the error of its own sample and token."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment

pytestmark = pytest.mark.usefixtures("float64")

# Samples, tokens and features all number 4, so that no size tells the axes apart.
LAYOUTS = {
    "as it is": lambda layer, x: layer(x),
    "tokens first": lambda layer, x: layer(x.transpose(0, 1)).transpose(0, 1),
    "merged": lambda layer, x: layer(x.reshape(16, 4)).view(4, 4, 4),
    "tokens first and merged": lambda layer, x: (
        layer(x.permute(1, 0, 2).reshape(16, 4)).view(4, 4, 4).permute(1, 0, 2)
    ),
    "weight first": lambda layer, x: torch.einsum("ed,ntd->nte", layer.weight, x),
}
HEADS = {
    "per token": (lambda h: h.tanh(), lambda e, B: e @ B),
    "flat tokens": (lambda h: h.reshape(16, 4), lambda e, B: e.view(4, 4, 4) @ B),
    "mean": (lambda h: h.mean(1), lambda e, B: (e @ B)[:, None].expand(4, 4, 4) / 4),
    "last token": (
        lambda h: h.transpose(0, 1)[-1],
        lambda e, B: (e @ B)[:, None].expand(4, 4, 4) / 4,
    ),
    "one number": (
        lambda h: h.sum((1, 2)),
        lambda e, B: (e[:, None, None] * B).expand(4, 4, 4) / 4,
    ),
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_get_their_own_error(layout, head):
    read_out, expected = HEADS[head]
    model = zoo.Model(lambda m, x: read_out(LAYOUTS[layout](m.layer, x)), layer=nn.Linear(4, 4))
    optimizer, x = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(4, 4, 4, requires_grad=True)
    output = model(x)
    output.backward(error := torch.randn_like(output))
    (matrix,) = optimizer.feedback_matrices.values()
    assert_close(x.grad, expected(error, matrix))


def encoder(batch_first, pooled):
    def forward(m, x):
        h = m.body(x if batch_first else x.transpose(0, 1))
        return m.head(
            h.mean(int(batch_first)) if pooled else h if batch_first else h.transpose(0, 1)
        )

    return zoo.Model(
        forward, body=zoo.transformer(batch_first=batch_first, dropout=0), head=zoo.mlp(8, 3)
    )


MODELS = {
    **{
        f"encoder {a} {b}": lambda a=a, b=b: encoder(a, b)
        for a in (True, False)
        for b in (True, False)
    },
    "learned queries": lambda: zoo.between(
        lambda m, h: h * m.cell(m.queries), cell=nn.Linear(6, 6), queries=zoo.parameter(4, 6)
    ),
    "cross attention": lambda: zoo.build("cross attention")[0].eval(),
    "lstm": lambda: zoo.recurrent(nn.LSTM, batch_first=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_update_of_a_batch_is_the_sum_over_its_samples(name):
    model, x = MODELS[name](), torch.randn(4, 4, 6)
    FeedbackAlignment(model, 0.1, "dfa")
    model(x).square().sum().backward()
    together = [weight.grad for weight in model.parameters()]
    model.zero_grad()
    for sample in x.split(1):
        model(sample).square().sum().backward()
    assert_close([weight.grad for weight in model.parameters()], together)


def test_each_output_has_its_own_projection_and_a_penalty_has_none():
    model = zoo.Model(
        lambda m, x: ((h := m.layer(x)).sin(), h[:, :2], h.sum()), layer=zoo.mlp(6, 3)
    )
    optimizer, x = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(4, 6, requires_grad=True)
    errors = torch.randn(4, 3), torch.randn(4, 2), torch.tensor(1.0)
    torch.autograd.backward(model(x), errors)
    first, second = optimizer.feedback_matrices.values()
    assert_close(x.grad, errors[0] @ first + errors[1] @ second)


def test_a_model_that_returns_only_its_loss_is_refused():
    model = zoo.Model(lambda m, x: m.body(x).sum(), body=zoo.mlp())
    FeedbackAlignment(model, 0.1, "dfa")
    with pytest.raises(ValueError, match="return the predictions"):
        model(torch.randn(4, 6)).backward()


def test_rows_that_cannot_be_matched_are_refused():
    model = zoo.Model(lambda m, x: m.body(x)[:3], body=zoo.mlp())
    FeedbackAlignment(model, 0.1, "dfa")
    with pytest.raises(ValueError, match="cannot tell which rows"):
        model(torch.randn(4, 6)).sum().backward()


def test_a_part_of_the_model_called_alone_is_refused():
    model = zoo.mlp()
    FeedbackAlignment(model, 0.1, "dfa")
    with pytest.raises(RuntimeError, match="Linear was called alone"):
        model[2](model[0](torch.randn(4, 6))).sum().backward()
