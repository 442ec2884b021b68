"""Direct feedback must give each row of a layer the error of its own sample and token."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment
from torchlocal.networks.alignment.backward import feedback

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


def test_each_output_has_its_own_projection():
    model = zoo.Model(lambda m, x: ((h := m.layer(x)).sin(), h[:, :2]), layer=zoo.mlp(6, 3))
    optimizer, x = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(4, 6, requires_grad=True)
    errors = torch.randn(4, 3), torch.randn(4, 2)
    torch.autograd.backward(model(x), errors)
    first, second = optimizer.feedback_matrices.values()
    assert_close(x.grad, errors[0] @ first + errors[1] @ second)


def with_loss(m, x, labels=None):
    """As Hugging Face's models do: the loss comes first, and only if there are labels."""
    logits = m.body(x)
    return (logits,) if labels is None else (shifted_loss(logits, labels), logits)


def shifted_loss(logits, labels):
    return F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())


def test_a_loss_inside_the_model_gives_the_update_of_the_same_loss_outside():
    model, x = zoo.Model(with_loss, body=zoo.mlp()), torch.randn(4, 5, 6)
    optimizer, labels = FeedbackAlignment(model, 0.1, "dfa"), torch.randint(3, (4, 5))
    inside = torch.autograd.grad(model(x, labels)[0], model.parameters())
    outside = torch.autograd.grad(shifted_loss(model(x)[0], labels), model.parameters())
    assert_close(inside, outside)
    assert len(optimizer.feedback_matrices) == 2 and all(update.any() for update in inside)


@pytest.mark.parametrize("way_out", ["returned", "alone", "attribute", "list"])
def test_a_penalty_inside_the_model_reaches_every_layer_below_it(way_out):
    def forward(m, x):
        hidden = m.body(x)
        penalty, logits = hidden.square().sum(), m.head(hidden)
        m.penalty, m.penalties = (penalty, []) if way_out == "attribute" else (None, [penalty])
        return {"returned": (logits, penalty), "alone": penalty}.get(way_out, logits)

    model, x = zoo.Model(forward, body=zoo.mlp(6, 7, 5), head=zoo.mlp(5, 3)), torch.randn(4, 6)
    optimizer = FeedbackAlignment(model, 0.1, "dfa")
    model(x)
    (model.penalties or [model.penalty])[0].backward()
    B = optimizer.feedback_matrices["body.2.weight from above body.2.weight, 5x7"]
    with torch.no_grad():
        delta = 2 * model.body(x) @ B * (1 - model.body[:2](x) ** 2)
    assert_close(model.body[0].weight.grad, delta.T @ x)
    assert model.head[0].weight.grad is None


def test_a_penalty_adds_to_the_error_of_the_output_that_it_reads():
    model = zoo.Model(lambda m, x: (y := m.body(x), y.square().sum()), body=zoo.mlp())
    _, x = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(4, 6)
    (y, penalty), (same, _) = model(x), model(x)
    inside = torch.autograd.grad(y.sin().sum() + penalty, model.parameters())
    assert_close(inside, torch.autograd.grad((same.sin() + same**2).sum(), model.parameters()))


def by_mask(m, rows, choice):
    out = torch.zeros_like(rows)
    for number, expert in enumerate(m.experts):
        (chosen,) = torch.where(choice == number)
        out.index_add_(0, chosen, expert(rows[chosen]))
    return out


def in_one_piece(m, rows, choice):
    order = choice.argsort(stable=True)
    return torch.zeros_like(rows).index_copy(0, order, m.experts[0](rows[order]))


@pytest.mark.parametrize("route", [by_mask, in_one_piece])
def test_a_token_routed_to_an_expert_gets_its_own_error(route):
    def forward(m, x):
        rows = x.sin().flatten(0, 1)
        return x + route(m, rows, (rows[:, 0] > 0).long()).view_as(x)

    model = zoo.Model(forward, experts=nn.ModuleList([nn.Linear(4, 4), nn.Linear(4, 4)]))
    optimizer, x = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(3, 5, 4, requires_grad=True)
    model(x).backward(error := torch.randn(3, 5, 4))
    B = [optimizer.feedback_matrices[key] for key in sorted(optimizer.feedback_matrices)]
    arrived = torch.where(x.sin()[..., :1] > 0, error @ B[-1], error @ B[0])
    assert_close(x.grad, error + arrived * x.cos())


def convolutions(head):
    return nn.Sequential(nn.Conv1d(2, 4, 3, padding=1), nn.Tanh(), nn.Conv1d(4, 3, 1), head)


@pytest.mark.parametrize("pooled", [False, True])
def test_further_lengths_share_one_feedback_and_the_first_keeps_its_own(pooled):
    model = convolutions(zoo.Model(lambda m, h: h.mean(2) if pooled else h))
    optimizer, first = FeedbackAlignment(model, 0.1, "dfa"), torch.randn(5, 2, 9)
    before = copy.deepcopy(zoo.updates(model, first))
    for length in range(10, 40):
        x, seen = torch.randn(5, 2, length), []
        with model[1].register_forward_hook(
            lambda *call, s=seen: call[2].register_hook(s.append) and None
        ):
            output = model(x)
        output.backward(error := torch.randn_like(output))
    own, shared = optimizer.feedback_matrices.values()
    assert own.shape == (3 if pooled else 27, 36) and shared.shape == (3, 4)
    by_position = error[..., None].expand(5, 3, 39) / 39 if pooled else error
    assert_close(seen[0], torch.einsum("not,oc->nct", by_position, shared))
    assert_close(zoo.updates(model, first), before)


def test_a_large_feedback_is_not_drawn_but_a_stored_one_is_used(monkeypatch):
    model, x = convolutions(nn.Flatten()), torch.randn(5, 2, 9)
    older = FeedbackAlignment(model, 0.1, "dfa")
    expected = zoo.updates(model, x)
    monkeypatch.setattr(feedback, "LARGEST", 500)
    newer = FeedbackAlignment(model, 0.1, "dfa")
    zoo.updates(model, x)
    assert [B.shape for B in newer.feedback_matrices.values()] == [(27, 4)]
    newer.load_state_dict(older.state_dict())
    assert_close(zoo.updates(model, x), expected, rtol=0, atol=0)


def test_a_very_wide_error_passes_a_shared_neck_and_keeps_its_size(monkeypatch):
    model, x, sizes = zoo.mlp(6, 300, 300, 2000), torch.randn(8, 6), []
    for largest in (feedback.LARGEST, 10**5):
        monkeypatch.setattr(feedback, "LARGEST", largest)
        optimizer = FeedbackAlignment(model, 0.1, "dfa")
        sizes.append(float(zoo.updates(model, x)["0.weight"].norm()))
    shapes = [B.shape for B in optimizer.feedback_matrices.values()]
    assert shapes == [(2000, 256), (256, 300), (256, 300)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.15)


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


@pytest.mark.parametrize(("method", "share"), [("dfa", 0.5), ("fa", 1.0)])
def test_convolutions_halve_the_default_size_of_direct_feedback_alone(method, share):
    def matrices(**options):
        model = nn.Sequential(nn.Conv1d(2, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(24, 3))
        optimizer = FeedbackAlignment(model, 0.1, method, **options)
        model(torch.randn(5, 2, 8)).sum().backward()
        return dict(optimizer.feedback_matrices)

    assert matrices()
    assert_close(matrices(), matrices(scale=share))
