"""With transposed weights for feedback, the record and its rules must give autograd's gradient."""

import copy

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment

pytestmark = pytest.mark.usefixtures("float64")


def assert_equals_autograd(model, reference, x):
    FeedbackAlignment(model, 0.1, "exact")
    inputs = [x.clone().requires_grad_(x.is_floating_point()) for _ in range(2)]
    ours, theirs = zoo.updates(model, inputs[0]), zoo.updates(reference, inputs[1])
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-9)
    torch.testing.assert_close(inputs[0].grad, inputs[1].grad, rtol=0, atol=1e-9)
    torch.testing.assert_close(model.state_dict(), reference.state_dict(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", zoo.ZOO)
def test_exact_equals_autograd(name):
    (model, x), (reference, _) = zoo.build(name), zoo.build(name)
    assert_equals_autograd(model, reference, x)


def shifted_in_place(m, h):
    h = h.clone()
    h[..., :2].add_((2 * h[..., 2:4]).sin())
    return h


# Each maps (batch, 6, 6) to the same shape.
BLOCKS = [
    lambda: nn.Linear(6, 6),
    lambda: nn.Linear(6, 6).requires_grad_(False),
    lambda: zoo.with_frozen_weights(nn.Linear(6, 6)),
    lambda: nn.Conv1d(6, 6, 3, padding="same", groups=3, padding_mode="circular"),
    lambda: nn.Sequential(nn.Conv1d(6, 6, 2, stride=2), nn.Upsample(6)),
    lambda: nn.Sequential(nn.Unflatten(2, (2, 3)), nn.Conv2d(6, 6, 3, padding=1), nn.Flatten(2)),
    lambda: nn.Sequential(nn.BatchNorm1d(6), nn.ReLU(inplace=True)),
    lambda: nn.Sequential(nn.LayerNorm(6), nn.ELU(inplace=True)),
    lambda: nn.GroupNorm(2, 6),
    lambda: nn.Dropout(0.3),
    lambda: nn.MaxPool1d(3, 1, 1),
    lambda: nn.TransformerEncoderLayer(6, 2, 8, batch_first=True),
    lambda: zoo.Model(lambda m, h: h.transpose(1, 2).reshape(-1, 36).view_as(h)),
    lambda: zoo.Model(lambda m, h: F.scaled_dot_product_attention(h, h, h, is_causal=True)),
    lambda: zoo.Model(lambda m, h: F.gelu(h) if h.mean() > 0 else F.softplus(h)),
    lambda: zoo.Model(shifted_in_place),
]
JOINS = [
    lambda new, old: new,
    lambda new, old: new + old,
    lambda new, old: new * old.sigmoid(),
    lambda new, old: torch.cat([new[:, :4], old[:, 4:]], 1),
]


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    blocks=st.lists(st.sampled_from(BLOCKS), min_size=1, max_size=5),
    calls=st.lists(st.tuples(*[st.integers(0, 19)] * 3), min_size=2, max_size=8),
)
def test_exact_equals_autograd_on_generated_models(blocks, calls):
    def forward(m, x):
        seen = [m.stem(x)]
        for block, join, earlier in calls:
            new = m.blocks[block % len(blocks)](seen[-1])
            seen.append(JOINS[join % len(JOINS)](new, seen[earlier % len(seen)]))
        return {"last": seen[-1], "middle": seen[len(seen) // 2].mean(1)}

    torch.manual_seed(0)
    model = zoo.Model(forward, stem=nn.Linear(6, 6), blocks=nn.ModuleList(b() for b in blocks))
    assert_equals_autograd(model, copy.deepcopy(model), torch.randn(3, 6, 6))


def test_an_observable_survives_being_overwritten_inside_the_model():
    def forward(m, x, in_place):
        h = m.first(x)
        return h.add_(m.second(h)) if in_place else h + m.second(h)

    model = zoo.Model(lambda m, x: forward(m, x, True), first=zoo.mlp(6, 6), second=zoo.mlp(6, 6))
    reference = copy.deepcopy(model)
    reference.function = lambda m, x: forward(m, x, False)  # autograd refuses the other
    assert_equals_autograd(model, reference, torch.randn(4, 6))


def test_sparse_embedding_and_sparse_adjacency():
    adjacency = torch.eye(4).roll(1, 0).to_sparse()
    model = zoo.Model(
        lambda m, tokens: m.head(torch.mm(adjacency, m.embed(tokens))),
        embed=nn.Embedding(5, 6, sparse=True),
        head=zoo.mlp(),
    )
    assert_equals_autograd(model, copy.deepcopy(model), torch.tensor([1, 3, 3, 0]))


def test_a_state_or_a_penalty_that_a_module_keeps_passes_its_error():
    def forward(m, x):
        m.state = torch.tanh(m.cell(x) + m.state)
        m.penalty = m.state.abs().mean()
        return m.head(m.state)

    model = zoo.Model(forward, cell=zoo.mlp(6, 6), head=zoo.mlp(), state=torch.zeros(4, 6))
    reference, xs = copy.deepcopy(model), torch.randn(3, 4, 6)
    FeedbackAlignment(model, 0.1, "exact")
    for net in (model, reference):
        sum(net(x).sum() + net.penalty for x in xs).backward()
    torch.testing.assert_close(*([p.grad for p in net.parameters()] for net in (model, reference)))


SHARING = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: 2 * a,
    lambda a, b: 1 * a + 1,
    lambda a, b: a.tanh(),
    lambda a, b: a.relu() - b,
    lambda a, b: a**2,
    lambda a, b: a.T,
    lambda a, b: torch.addmm(a, a, b),
    lambda a, b: a.mean(0).expand(6, 6),
    lambda a, b: torch.cat([a, b])[3:9],
]


@given(st.lists(st.tuples(st.sampled_from(SHARING), st.integers(0), st.integers(0)), min_size=4))
def test_an_error_that_two_paths_share_is_never_overwritten(wiring):
    def forward(m, h):
        values = [h.tanh()]
        for operation, one, other in wiring[:8]:
            values.append(
                operation(values[-1 - one % 2 % len(values)], values[other % len(values)])
            )
        return (values[-1] + values[-2]).tanh()

    model, x = zoo.between(forward).double(), torch.randn(6, 6, dtype=torch.float64)
    optimizer = FeedbackAlignment(model, 0.1)
    assert optimizer.compare_with_autograd(lambda: model(x).square().sum()) == {}
