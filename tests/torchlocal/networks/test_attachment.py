"""The model stays the user's own: no graph, no leak, no trace after `remove()`."""

import copy
import gc
import inspect
import io
import pickle

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment

X = torch.linspace(-1, 1, 24).view(4, 6)


@pytest.fixture
def no_collector():
    """Records must go by reference counting, without waiting for the garbage collector."""
    gc.disable()
    yield
    gc.enable()


def watch(layer):
    """Weak references to the memory of the outputs of `layer`."""
    seen = []
    layer.register_forward_hook(
        lambda _, args, out: seen.append(StorageWeakRef(out.untyped_storage()))
    )
    return seen


def alive(references):
    return sum(not reference.expired() for reference in references)


def test_the_forward_builds_no_graph_and_saves_nothing_for_autograd():
    model, inner, saved = zoo.mlp(), [], []
    FeedbackAlignment(model, 0.1)
    for layer in model:
        layer.register_forward_hook(lambda module, args, out: inner.append(out.grad_fn))
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        output = model(X)
    assert not saved and inner == [None] * len(model)
    assert {node.name() for node, _ in output.grad_fn.next_functions} == {
        "torch::autograd::AccumulateGrad"
    }


def test_a_thousand_validation_passes_change_neither_memory_nor_the_update(no_collector):
    model = zoo.mlp(6, 7, 3)
    reference, seen = copy.deepcopy(model), watch(model[1])
    for net, passes in ((model, 1000), (reference, 0)):
        optimizer = FeedbackAlignment(net, 0.1)
        loss = net(X).sum()
        loss.backward()
        for count in range(passes):
            with torch.set_grad_enabled(count % 2 == 0):
                net.train(count % 4 == 0)(X + count)
        optimizer.step()
    assert alive(seen) == 0
    assert_close(model.state_dict(), reference.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("explicit", [False, True])
def test_a_record_lives_as_long_as_its_output(no_collector, explicit):
    model = zoo.mlp().append(nn.Sigmoid())
    optimizer, seen = FeedbackAlignment(model, 0.1), watch(model[-1])
    with optimizer.recording() if explicit else torch.enable_grad():
        output = model(X)
    assert alive(seen) == 1
    del output
    assert alive(seen) == 0


def test_backward_frees_the_record_unless_told_to_retain_it(no_collector):
    model = zoo.mlp()
    FeedbackAlignment(model, 0.1)
    seen, unread = watch(model[1]), watch(model[0])
    loss = model(X).sum()
    assert alive(unread) == 0
    loss.backward(retain_graph=True)
    once = model[0].weight.grad.clone()
    loss.backward()
    assert alive(seen) == 0
    assert_close(model[0].weight.grad, 2 * once)
    with pytest.raises(RuntimeError, match="retain_graph"):
        loss.backward()


@pytest.mark.parametrize("method", ["fa", "dfa"])
def test_pooling_holds_no_activity_after_backward(no_collector, method):
    model, x = zoo.build("lenet")
    FeedbackAlignment(model, 0.1, method)
    seen = watch(model[1])
    model(x).sum().backward()
    assert alive(seen) == 0


def saved_and_loaded(item):
    file = io.BytesIO()
    torch.save(item, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_a_copy_of_the_model_alone_is_an_ordinary_model(duplicate):
    model = zoo.mlp()
    model[0].unused = nn.ModuleList([nn.Linear(1, 1)])  # a container has no forward of its own
    expected = zoo.updates(copy.deepcopy(model), X)
    FeedbackAlignment(model, 0.1)
    assert_close(zoo.updates(duplicate(model), X), expected)
    assert model[0].weight.grad is None
    assert b"torchlocal" not in pickle.dumps(model)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_a_copy_of_model_and_optimizer_together_keeps_its_feedback(duplicate):
    model = zoo.mlp()
    twin, _ = duplicate((model, FeedbackAlignment(model, 0.1, "dfa")))
    assert_close(zoo.updates(twin, X), zoo.updates(model, X), rtol=0, atol=0)


def test_remove_restores_the_model_and_attach_takes_it_again():
    model = zoo.mlp()
    attributes, keys = [set(vars(m)) for m in model.modules()], list(model.state_dict())
    gradient, optimizer = zoo.updates(model, X), FeedbackAlignment(model, 0.1)
    update = zoo.updates(model, X)
    assert type(model) is nn.Sequential and list(model.state_dict()) == keys
    assert list(inspect.signature(model.forward).parameters) == ["input"]
    optimizer.remove()
    assert [set(vars(m)) for m in model.modules()] == attributes
    assert_close(zoo.updates(model, X), gradient, rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="not attached"):
        optimizer.step()
    optimizer.attach()
    assert_close(zoo.updates(model, X), update, rtol=0, atol=0)


def test_a_newer_optimizer_replaces_the_older():
    model = zoo.mlp()
    gradient, older = zoo.updates(model, X), FeedbackAlignment(model, 0.1)
    FeedbackAlignment(model, 0.1, "exact")
    assert_close(zoo.updates(model, X), gradient)
    with pytest.raises(RuntimeError, match="newer"):
        older.step()


def test_calling_forward_or_the_parts_does_not_escape_to_backpropagation():
    model = zoo.mlp()
    FeedbackAlignment(model, 0.1)
    expected = zoo.updates(model, X)
    for call in (model.forward, lambda x: model[2:](model[:2](x))):
        assert_close(
            list(zoo.updates(zoo.Model(lambda m, x, f=call: f(x), net=model), X).values()),
            list(expected.values()),
        )


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failed_forward_leaves_torch_as_it_was(failure):
    def forward(m, x):
        m.body(x)
        raise failure

    model = zoo.Model(forward, body=zoo.mlp())
    FeedbackAlignment(model, 0.1)
    with pytest.raises(failure):
        model(X)
    assert nn.Linear(6, 1)(X).grad_fn.name() == "AddmmBackward0"
    assert model.body(X).grad_fn.name() == "FeedbackPassBackward"
    assert torch.backends.mha.get_fastpath_enabled()


def test_an_observable_changed_after_the_forward_is_noticed():
    model, x = nn.Sequential(nn.Flatten(), zoo.mlp()), torch.randn(4, 2, 3)
    FeedbackAlignment(model, 0.1)
    loss = model(x).sum()
    x.zero_()
    with pytest.raises(RuntimeError, match="changed in place"):
        loss.backward()


def test_a_lazy_layer_gets_its_feedback_when_it_has_a_shape():
    model = nn.Sequential(nn.LazyLinear(5), nn.LazyLinear(3))
    optimizer = FeedbackAlignment(model, 0.1)
    model(X).sum().backward()
    assert_close(model[0].bias.grad, 4 * optimizer.feedback_matrices["1.weight"].sum(0))
