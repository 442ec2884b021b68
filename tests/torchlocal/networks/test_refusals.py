"""What cannot learn by feedback is refused by name, and so are bad settings."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from systems import MarkovChain
from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment
from torchlocal.rules.markov import MarkovRule


class OwnProduct(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x, weight: x @ weight)


class TwoResults(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: (x.sin(), x.cos()))


STRANGER = nn.Linear(6, 6)
REFUSED = {
    r"trilinear carries the weights 'pair.weight' \(Bilinear\)": lambda m, h: m.pair(h, h),
    "cdist.* 'cell.weight'": lambda m, h: torch.cdist(h, m.cell.weight),
    "solve.* 'cell.weight'": lambda m, h: torch.linalg.solve(m.cell.weight, h.T).T,
    "mul carries": lambda m, h: (h[:, None] * m.cell.weight).sum(-1),
    "mul carries the": lambda m, h: (h[..., None] * m.cell.weight).sin().permute(1, 2, 0).sum(0).T,
    "mul carries the w": lambda m, h: ((h[..., None] * m.cell.weight) @ h[..., None])[..., 0],
    "embedding_bag carries": lambda m, h: F.embedding_bag(
        h.argsort(), m.cell.weight, mode="sum", per_sample_weights=h
    ),
    "autograd.grad": lambda m, h: torch.autograd.grad(h.sum(), h, create_graph=True)[0],
    "uses torch.autograd.grad": lambda m, h: torch.autograd.functional.jvp(torch.sin, h, h)[1],
    "forward_ad inside": lambda m, h: with_dual(torch.sin, h),
    "another thread": lambda m, h: ThreadPoolExecutor(1).submit(m.cell, h).result(),
    "OwnProduct carries": lambda m, h: OwnProduct.apply(h, m.cell.weight),
    "CheckpointFunction carries": lambda m, h: checkpoint(m.cell, h, use_reentrant=True),
    "TwoResults returns 2": lambda m, h: TwoResults.apply(h)[1],
    "depends on the input": lambda m, h: F.linear(h, m.cell.weight + h[0]),
    "not a parameter of Model": lambda m, h: STRANGER(h),
}


@pytest.mark.filterwarnings("ignore:None of the inputs", "ignore:.*torch.jit.script")
@pytest.mark.parametrize("message", REFUSED)
def test_weights_without_a_rule_are_refused(message):
    model = zoo.between(REFUSED[message], cell=nn.Linear(6, 6), pair=nn.Bilinear(6, 6, 6))
    FeedbackAlignment(model, 0.1)
    with pytest.raises((NotImplementedError, ValueError), match=message):
        model(torch.randn(4, 6)).sum().backward()
    assert all(weight.grad is None for weight in model.parameters())


@pytest.mark.parametrize("product", [torch.mm, lambda h, W: torch.addmm(h, h, W.T), F.linear])
@pytest.mark.parametrize("made_by_the_model", [False, True])
def test_a_weight_computed_before_the_pass_is_refused(product, made_by_the_model):
    def forward(m, x, weight):
        return 2 * m.W if weight is None else product(m.first(x), weight)

    model = zoo.Model(forward, first=nn.Linear(6, 6), W=zoo.parameter(6, 6))
    _, x = FeedbackAlignment(model, 0.1), torch.randn(4, 6)
    with pytest.raises(NotImplementedError, match="computed before the forward pass"):
        model(x, model(x, None) if made_by_the_model else 2 * model.W).sum().backward()


def with_dual(model, x):
    with forward_ad.dual_level():
        return model(forward_ad.make_dual(x, x))


TRANSFORMS = {
    "grad": lambda model, x: torch.func.grad(lambda x: model(x).sum())(x),
    "jvp": lambda model, x: torch.func.jvp(model, (x,), (x,)),
    "jacrev": lambda model, x: torch.func.jacrev(model)(x),
    "vmap": lambda model, x: torch.func.vmap(model)(x),
    "forward_ad": with_dual,
}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_around_the_model_is_refused_until_it_is_removed(name):
    model, x = zoo.mlp(), torch.randn(4, 6)
    optimizer = FeedbackAlignment(model, 0.1)
    with pytest.raises(NotImplementedError, match=name):
        TRANSFORMS[name](model, x)
    optimizer.remove()
    TRANSFORMS[name](model, x)


def test_fsdp_is_refused_before_or_after_the_optimizer_is_made():
    from torch.distributed.fsdp import FSDPModule

    model = zoo.mlp()
    FeedbackAlignment(model, 0.1)
    # What `fully_shard` does to a module, without a group of processes.
    model[0].__class__ = type("FSDPLinear", (FSDPModule, nn.Linear), {})
    model[0].weight = nn.Parameter(model[0].weight.detach())
    for use in (lambda: model(torch.randn(4, 6)), lambda: FeedbackAlignment(model, 0.1)):
        with pytest.raises(TypeError, match="FSDP"):
            use()


def test_a_second_derivative_is_refused():
    model, x = zoo.mlp(), torch.randn(4, 6, requires_grad=True)
    FeedbackAlignment(model, 0.1)
    with pytest.raises(NotImplementedError, match="create_graph"):
        torch.autograd.grad(model(x).sum(), x, create_graph=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "DFA"}, "choose from 'fa'"),
        ({"lr": -1}, "lr is -1"),
        ({"scale": float("nan")}, "scale is nan"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"distort": ("error",)}, "no target"),
        ({"momentun": 0.9}, "momentun"),
    ],
)
def test_bad_settings_leave_the_model_alone(options, message):
    model = zoo.mlp()
    with pytest.raises((TypeError, ValueError), match=message):
        FeedbackAlignment(model, **({"lr": 0.1} | options))
    assert "forward" not in vars(model)


def test_parameters_in_place_of_the_model_are_refused():
    with pytest.raises(TypeError, match=r"nn\.Module itself"):
        FeedbackAlignment(zoo.mlp().parameters(), 0.1)


def test_the_state_of_another_method_is_refused():
    saved = FeedbackAlignment(zoo.mlp(), 0.1, "dfa").state_dict()
    with pytest.raises(ValueError, match="method dfa"):
        FeedbackAlignment(zoo.mlp(), 0.1).load_state_dict(saved)


def test_a_chain_gets_the_markov_rule_and_needs_a_target():
    chain = MarkovChain([0.5, 0.5], steps=2)
    optimizer = FeedbackAlignment(
        chain, 0.1, method="fa", target=chain().clone(), distort=("error",)
    )
    assert isinstance(optimizer, MarkovRule) and isinstance(optimizer, FeedbackAlignment)
    with pytest.raises(TypeError, match="no target for MarkovChain"):
        FeedbackAlignment(chain, 0.1)
    with pytest.raises(ValueError, match="Markov chain is 'dfa'"):
        FeedbackAlignment(chain, 0.1, "dfa", target=chain().clone())
