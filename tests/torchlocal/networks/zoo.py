"""Small models that between them use everything that the recorder must follow."""

import dataclasses
import functools

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

from torchlocal.networks.structures import find_tensors


class Model(nn.Module):
    """Named parts, and a forward given as `function(model, *inputs)`."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def parameter(*shape):
    return nn.Parameter(torch.randn(shape) / 2)


def mlp(*sizes, activation=nn.Tanh):
    sizes = sizes or (6, 7, 5, 3)
    pairs = [(nn.Linear(*sizes[i : i + 2]), activation()) for i in range(len(sizes) - 1)]
    return nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])


def between(function, width=6, **parts):
    """`function(model, h)` between two linear layers, so that an error must pass through it."""
    ends = {"first": nn.Linear(6, 6), "last": nn.Linear(width, 3)}
    return Model(lambda m, x: m.last(function(m, m.first(x))), **ends, **parts)


def around(*layers, dims=2):
    """`layers` above a convolution with four channels."""
    return nn.Sequential(getattr(nn, f"Conv{dims}d")(2, 4, 1), nn.Tanh(), *layers)


def lenet():
    return nn.Sequential(
        *(nn.Conv2d(1, 3, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(3, 4, 3), nn.Sigmoid(), nn.AvgPool2d(2), nn.Flatten(), mlp(16, 8, 3)),
    )


def resnet_block():
    def forward(m, x):
        x = m.stem(x)
        out = m.body(x)
        out += x
        return m.head(F.adaptive_avg_pool2d(F.relu(out, inplace=True), 1).flatten(1))

    halves = [(nn.Conv2d(4, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)) for _ in range(2)]
    body = nn.Sequential(*halves[0], nn.ReLU(inplace=True), *halves[1])
    return Model(forward, stem=nn.Conv2d(2, 4, 1), body=body, head=nn.Linear(4, 3))


def transformer(**options):
    return nn.Sequential(nn.Linear(6, 8), nn.TransformerEncoderLayer(8, 2, 12, **options))


def language_model():
    def forward(m, tokens):
        h = m.embed(tokens) + m.position[: tokens.shape[1]]
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1], dtype=h.dtype)
        return m.head(m.layer(h, mask, is_causal=True)).log_softmax(-1)

    layer = nn.TransformerEncoderLayer(8, 2, 12, 0.0, "gelu", batch_first=True, norm_first=True)
    parts = {"embed": nn.Embedding(9, 8, padding_idx=0), "head": nn.Linear(8, 9)}
    parts["head"].weight = parts["embed"].weight
    return Model(forward, position=parameter(7, 8), layer=layer, **parts)


def cross_attention(m, h):
    ignored = torch.arange(h.shape[1]).expand(h.shape[:2]) > 3
    return m.attend(m.queries.expand(len(h), -1, -1), h, h.sin(), key_padding_mask=ignored)[0]


def written_in_slices(m, h):
    out = h.new_zeros(len(h), 3, 6)
    early = out[:, 1]
    for t in range(3):
        h = torch.tanh(m.cell(h))
        out[:, t] = h
    out[:, ::2, 1:].mul_(2).sigmoid_()
    return out.sum(1) + early


def changed_through_views(m, h):
    turned = h.t()
    h.view(-1).clamp_(min=-0.2)
    turned[1:3] += (2 * turned[3:5]).cos()
    h[h > 0.5] *= 2
    return h.clone().unsqueeze_(0).transpose_(0, 1).squeeze_(1) + turned.t()


def partly_constant(m, h):
    with torch.no_grad():
        gate = m.cell(h).sigmoid()
    return gate * h + h.detach() * h + h.data + F.linear(h, m.cell.weight.detach())


def branching(m, h):
    while h.abs().max() > 0.3:
        h = m.cell(h) / 4
    return h.exp() if h.sum() > 0 else -h


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, voltage):
        ctx.save_for_backward(voltage)
        return (voltage > 0.1 * torch.randn_like(voltage)).to(voltage.dtype)

    @staticmethod
    def backward(ctx, error):
        return error / (1 + ctx.saved_tensors[0].abs()) ** 2


class Reversed(torch.autograd.Function):
    # Later versions refuse the bare `x`; see test_functions.py.
    forward = staticmethod(lambda ctx, x: x if torch.__version__ < "2.14" else x.view_as(x))
    backward = staticmethod(lambda ctx, error: -error)


@dataclasses.dataclass
class Prediction:
    mean: torch.Tensor
    rest: dict


def with_frozen_weights(model):
    for name, weight in model.named_parameters():
        weight.requires_grad_("bias" in name)
    return model


def cell(function, wrap=lambda layer: layer):
    return lambda: between(function, cell=wrap(nn.Linear(6, 6)))


def once(m, h):
    return m.cell(h)


def sinkhorn(m, h):
    weight = m.cell.weight.exp()
    for _ in range(100):
        weight = weight / weight.sum(0)
        weight = weight / weight.sum(1, keepdim=True)
    return h @ weight


def newton_schulz(m, h):
    weight = m.cell.weight / 2
    for _ in range(3):
        weight = 1.5 * weight - 0.5 * weight @ weight.T @ weight
    return h @ weight


def selective_scan(m, h):
    """Mamba's recurrence, in which the matrix `A` only scales each unit's own state."""
    decay = torch.exp(-m.A.exp()[None, :, None, :] * F.softplus(h).mT[..., None])
    state, outputs = 0, []
    for t in range(h.shape[1]):
        state = decay[:, :, t] * state + h[:, t, :, None]
        outputs.append((state @ h[:, t, :, None])[..., 0])
    return F.rms_norm(torch.stack(outputs, 1), (6,))


def code_book(m, h):
    code = m.book(torch.cdist(h, m.book.weight).argmin(1))
    return h + (code - h).detach() + 0.1 * code


def bags(**options):
    def forward(m, tokens):
        return m.head(F.embedding_bag(tokens, m.table.tanh(), **options))

    return Model(forward, table=parameter(9, 6), head=mlp())


def orthogonal(function, way, outputs=6):
    layer = parametrizations.orthogonal(nn.Linear(6, outputs), orthogonal_map=way)
    return between(function, outputs, cell=layer)


def recurrent(kind, **options):
    return between(lambda m, h: m.rnn(h)[0], 8, rnn=kind(6, 4, 2, bidirectional=True, **options))


ROWS, TOKENS, IMAGES = (4, 6), (4, 5, 6), (3, 2, 7, 6)
ZOO = {
    "mlp": (mlp, ROWS),
    "mlp on one sample": (mlp, (6,)),
    "mlp on no samples": (mlp, (0, 6)),
    "mlp on rank 4": (mlp, (2, 3, 4, 6)),
    "lenet": (lenet, (3, 1, 12, 12)),
    "resnet block": (resnet_block, IMAGES),
    "resnet block in eval": (lambda: resnet_block().eval(), IMAGES),
    "channels last": (lambda: resnet_block().to(memory_format=torch.channels_last), IMAGES),
    "transformer": (transformer, TOKENS),
    "transformer in eval": (lambda: transformer(batch_first=True).eval(), TOKENS),
    "language model": (language_model, lambda: torch.randint(9, (4, 5))),
    "cross attention": (
        lambda: between(
            cross_attention,
            attend=nn.MultiheadAttention(6, 2, 0.2, add_bias_kv=True, batch_first=True),
            queries=parameter(2, 6),
        ),
        TOKENS,
    ),
    "conv1d": (lambda: around(nn.Conv1d(4, 6, 3, 2, 2, 2, groups=2), dims=1), (3, 2, 9)),
    "conv3d": (lambda: around(nn.Conv3d(4, 2, 2), nn.MaxPool3d(2), dims=3), (2, 2, 3, 5, 4)),
    "conv on one image": (lambda: around(nn.Conv2d(4, 4, 3, groups=4)), IMAGES[1:]),
    "transposed conv": (lambda: around(nn.ConvTranspose2d(4, 2, 3, 2, 1, 1)), IMAGES),
    "max pool 1d": (lambda: around(nn.MaxPool1d(2), nn.BatchNorm1d(4), dims=1), (3, 2, 9)),
    "pools": (lambda: around(nn.LPPool2d(2, 2), nn.AdaptiveMaxPool2d(2)), IMAGES),
    "upsample": (lambda: around(nn.Upsample(scale_factor=2, mode="bilinear")), IMAGES),
    "group norm": (lambda: around(nn.GroupNorm(2, 4), nn.PReLU(4), nn.Dropout2d()), IMAGES),
    "instance norm": (
        lambda: around(nn.InstanceNorm2d(4, 1e-5, 0.1, True, True), nn.ReLU(inplace=True)),
        IMAGES,
    ),
    "bare norms": (
        lambda: around(nn.BatchNorm2d(4, affine=False), nn.LayerNorm(6, bias=False)),
        IMAGES,
    ),
    "bias only": (cell(lambda m, h: F.layer_norm(h, (6,), bias=m.cell.bias)), ROWS),
    "rms norm": (lambda: around(nn.RMSNorm(6), nn.LocalResponseNorm(2)), IMAGES),
    "random": (lambda: around(nn.RReLU(), nn.AlphaDropout(), nn.Dropout(inplace=True)), IMAGES),
    "lstm": (lambda: recurrent(nn.LSTM, batch_first=True), TOKENS),
    "gru": (lambda: recurrent(nn.GRU, dropout=0.3), TOKENS),
    "called twice": (cell(lambda m, h: m.cell(F.silu(m.cell(h), inplace=True))), ROWS),
    "frozen weights": (lambda: with_frozen_weights(mlp()), ROWS),
    "frozen transformer": (lambda: with_frozen_weights(transformer(batch_first=True)), TOKENS),
    "slices": (cell(written_in_slices), ROWS),
    "views": (lambda: between(changed_through_views), ROWS),
    "no_grad and detach": (cell(partly_constant), ROWS),
    "control flow": (cell(branching), ROWS),
    "cat": (lambda: between(lambda m, h: torch.cat([h[:, ::2], *h.chunk(2, 1), h], 1), 15), ROWS),
    "matmul": (cell(lambda m, h: (m.cell.weight @ (h @ m.cell.weight.T).mT).mT), TOKENS),
    "einsum": (cell(lambda m, h: torch.einsum("ntd,ed->nte", h, m.cell.weight)), TOKENS),
    "addmm": (cell(lambda m, h: torch.addmm(m.cell.bias, h, m.cell.weight, alpha=2)), ROWS),
    "low rank": (
        lambda: between(lambda m, h: h @ (m.u @ m.v.T), u=parameter(6, 2), v=parameter(6, 2)),
        ROWS,
    ),
    "weight norm": (cell(once, parametrizations.weight_norm), ROWS),
    "spectral norm": (cell(once, parametrizations.spectral_norm), ROWS),
    "pruned": (cell(once, lambda layer: prune.random_unstructured(layer, "weight", 0.5)), ROWS),
    "orthogonal": (lambda: orthogonal(once, "matrix_exp"), ROWS),
    "orthogonal, tall": (lambda: orthogonal(once, "householder", 8), ROWS),
    "orthogonal, matmul": (lambda: orthogonal(lambda m, h: h @ m.cell.weight.T, "cayley"), ROWS),
    "sinkhorn": (cell(sinkhorn), ROWS),
    "newton-schulz": (cell(newton_schulz), ROWS),
    "selective scan": (lambda: between(selective_scan, A=parameter(6, 6)), TOKENS),
    "code book": (lambda: between(code_book, book=nn.Embedding(5, 6)), ROWS),
    "bags": (bags, lambda: torch.randint(9, (4, 5))),
    "bags, max": (lambda: bags(mode="max"), lambda: torch.randint(9, (4, 5))),
    "surrogate": (lambda: between(lambda m, h: Spike.apply(h) + Reversed.apply(h)), ROWS),
    "binary weights": (cell(lambda m, h: F.linear(h, Spike.apply(m.cell.weight))), ROWS),
    "checkpoint": (cell(lambda m, h: checkpoint(m.cell, h, use_reentrant=False)), ROWS),
    "fourier": (lambda: between(lambda m, h: (2j * torch.fft.rfft(h)).abs(), 4), ROWS),
    "tuple": (lambda: Model(lambda m, x: (h := m.a(x), m.b(h), x), a=mlp(), b=mlp(3, 2)), ROWS),
    "dataclass": (
        lambda: Model(lambda m, x: Prediction(h := m.a(x), {"sorted": h.sort()}), a=mlp()),
        ROWS,
    ),
}
for mode in ("zeros", "reflect", "replicate", "circular"):
    same = functools.partial(nn.Conv2d, 4, 2, (3, 2), padding="same", dilation=2, padding_mode=mode)
    ZOO[f"same padding, {mode}"] = (lambda same=same: around(same()), IMAGES)


def build(name):
    """A model of the zoo and an input for it, the same each time."""
    torch.manual_seed(1)
    make, inputs = ZOO[name]
    return make(), inputs() if callable(inputs) else torch.randn(inputs)


def updates(model, x):
    """`.grad` by name after one pass, with a loss that weighs every output differently."""
    torch.manual_seed(2)
    model.zero_grad()
    outputs = [out for out in find_tensors(model(x)) if out.is_floating_point()]
    sum((out * torch.randn_like(out)).sum() for out in outputs).backward()
    return {name: weight.grad for name, weight in model.named_parameters()}
