"""The usual tools of a training loop, and the explicit form that needs no autograd."""

import copy
import io

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from tests.torchlocal.networks import zoo
from torchlocal import FeedbackAlignment

X = torch.arange(48.0).sin().view(8, 6)
Y = X[:, :3].flip(1)


def pair(method="dfa", **options):
    torch.manual_seed(0)
    model = zoo.mlp()
    return model, FeedbackAlignment(model, 0.1, method, momentum=0.9, **options)


def grads(model):
    return [weight.grad for weight in model.parameters()]


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        F.mse_loss(model(X), Y).backward()
        optimizer.step()
    return model.state_dict()


@pytest.mark.parametrize("method", ["fa", "dfa", "sign", "kolen-pollack"])
def test_resuming_gives_bit_identical_weights(method):
    (model, optimizer), file = pair(method, seed=7), io.BytesIO()
    torch.save((train(model, optimizer, 3), optimizer.state_dict()), file)
    weights, state = torch.load(io.BytesIO(file.getvalue()))
    resumed, fresh = pair(method, seed=8)
    resumed.load_state_dict(weights)
    fresh.load_state_dict(state)
    assert_close(train(resumed, fresh, 3), train(model, optimizer, 3), rtol=0, atol=0)


def test_accumulation_and_several_pending_passes_equal_one_batch():
    model, optimizer = pair()
    F.mse_loss(model(X), Y, reduction="sum").backward()
    expected = grads(model)
    optimizer.zero_grad()
    losses = [(model(x) - y).square().sum() for x, y in zip(X.split(2), Y.split(2), strict=True)]
    (losses[3] + losses[0]).backward()
    losses[2].backward()
    losses[1].backward()
    assert_close(grads(model), expected)


def test_a_weight_penalty_reaches_grad():
    model, optimizer = pair()
    F.mse_loss(model(X), Y).backward()
    expected = [weight.grad + 2 * weight.detach() for weight in model.parameters()]
    optimizer.zero_grad()
    (F.mse_loss(model(X), Y) + sum(w.square().sum() for w in model.parameters())).backward()
    assert_close(grads(model), expected)


@pytest.mark.parametrize("method", ["dfa", "kolen-pollack"])
def test_grad_scaler_unscales_and_skips_an_overflow(method):
    (model, optimizer), scaler = pair(method), torch.amp.GradScaler("cpu")
    for factor in (1, float("inf"), 1):
        optimizer.zero_grad()
        scaler.scale(factor * F.mse_loss(model(X), Y)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_close(model.state_dict(), train(*pair(method), 2))


def test_exact_follows_sgd_with_groups_clipping_and_a_scheduler():
    def run(make):
        torch.manual_seed(0)
        model = zoo.mlp()
        groups = [{"params": model[0].parameters(), "weight_decay": 0.1}, {"params": model[4].bias}]
        optimizer = make(model, groups)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.1, 0.5], total_steps=6)
        for _ in range(5):
            model.zero_grad()
            F.mse_loss(model(X), Y).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
            scheduler.step()
        return model.state_dict()

    assert_close(
        run(lambda model, groups: FeedbackAlignment(model, 0.1, "exact", params=groups)),
        run(lambda model, groups: torch.optim.SGD(groups, 0.1)),
    )


@pytest.mark.parametrize("name", ["mlp", "resnet block", "transformer in eval", "called twice"])
def test_bf16_autocast_matches_autograd_over_two_passes_in_one_context(name):
    def run(model, x):
        with torch.autocast("cpu", torch.bfloat16):
            outputs = model(x), model(-x)
        sum(out.float().sin().sum() for out in outputs).backward()
        return outputs[0].dtype, torch.cat([grad.flatten() for grad in grads(model)])

    (dtype, expected), (model, x) = run(*zoo.build(name)), zoo.build(name)
    FeedbackAlignment(model, 0.1, "exact")
    found = run(model, x)
    assert found[0] == dtype and (found[1] - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("method", ["fa", "dfa"])
def test_bf16_autocast_uses_the_same_feedback_as_float32(method):
    model, _ = pair(method)
    expected = zoo.updates(model, X)["0.weight"]
    lowered = zoo.Model(
        torch.autocast("cpu", torch.bfloat16)(lambda m, x: m.net(x).float()), net=model
    )
    found = zoo.updates(lowered, X)["net.0.weight"]
    assert 0 < (found - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize("method", ["fa", "dfa"])
def test_the_explicit_form_equals_backward_and_never_calls_autograd(method, monkeypatch):
    model, optimizer = pair(method)
    F.mse_loss(model(X), Y, reduction="sum").backward()
    expected = grads(model)
    optimizer.zero_grad()
    monkeypatch.delattr(torch.autograd, "_engine_run_backward")
    with torch.no_grad():
        for x, y in zip(X.split(4), Y.split(4), strict=True):
            with optimizer.recording():
                output = model(x)
            optimizer.feedback(output, 2 * (output - y))
    assert not output.requires_grad
    assert_close(grads(model), expected)


@pytest.mark.parametrize("method", ["exact", "dfa"])
def test_the_explicit_form_takes_errors_shaped_like_the_outputs(method):
    model = zoo.Model(
        lambda m, x: {"a": (h := m.body(x)), "b": (h.sin(), h.erf())}, body=zoo.mlp(6, 7, 6)
    )
    optimizer = FeedbackAlignment(model, 0.1, method)
    model(model(X)["a"])["b"][1].backward(X) if method == "exact" else model(X)["b"][1].backward(X)
    expected = copy.deepcopy(grads(model))
    optimizer.zero_grad()
    with optimizer.recording():
        output = model(model(X)["a"] if method == "exact" else X)
    optimizer.feedback(output, {"b": (None, X)})
    assert_close(grads(model), expected)


def test_the_explicit_form_follows_a_state_through_several_calls():
    def forward(m, x):
        m.state = torch.tanh(m.cell(m.state) + x)
        return 2 * m.state

    model = zoo.Model(forward, cell=zoo.mlp(6, 6), state=X)
    reference, optimizer = copy.deepcopy(model), FeedbackAlignment(model, 0.1, "exact")
    [reference(X), reference(X)][1].backward(X)
    with optimizer.recording():
        outputs = [model(X), model(X)]
    optimizer.feedback(outputs[1], X)
    assert_close(grads(model), grads(reference))


def test_the_explicit_form_refuses_what_it_did_not_record():
    model, optimizer = pair()
    with optimizer.recording():
        output = model(X)
    with pytest.raises(ValueError, match=r"shape \(3,\) and the output a tensor of shape \(8, 3\)"):
        optimizer.feedback(output, Y[0])
    with pytest.raises(ValueError, match="no recorded output"):
        optimizer.feedback(output.softmax(1), Y)
    optimizer.feedback(output, Y)
    with pytest.raises(RuntimeError, match="has had its feedback"):
        optimizer.feedback(output, Y)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_trains_as_a_plain_loop_does(tmp_path):
    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.net = zoo.mlp()

        def training_step(self, batch):
            return F.mse_loss(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.net(batch[0])

        def configure_optimizers(self):
            return FeedbackAlignment(self, 0.1, "dfa", momentum=0.9)

    task, halves = Task(), list(zip(X.split(4), Y.split(4), strict=True))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"accelerator": "cpu", "accumulate_grad_batches": 2, "default_root_dir": tmp_path}
    loader = torch.utils.data.DataLoader(halves, batch_size=None)
    lightning.Trainer(max_epochs=3, **options, **quiet).fit(task, loader, loader)
    plain = zoo.Model(lambda m, x: m.net(x), net=Task().net)
    assert_close(
        task.state_dict(), train(plain, FeedbackAlignment(plain, 0.1, "dfa", momentum=0.9), 3)
    )


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN, nn.LSTMCell, nn.GRUCell, nn.RNNCell])
def test_autocast_reaches_the_products_of_a_recurrent_layer(kind):
    def gradient(model):
        with torch.autocast("cpu"), torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
            model(x).float().square().sum().backward()
        return [parameter.grad for parameter in model.parameters()]

    def first(model, h):
        result = model.cell(h)
        return result[0] if isinstance(result, tuple) else result

    model, x = zoo.between(first, cell=kind(6, 6)), torch.randn(5, 6)
    twin = copy.deepcopy(model)
    FeedbackAlignment(model, 0.1, "exact")
    assert_close(gradient(model), gradient(twin), rtol=0.03, atol=0.02)
