"""The event files, read back with TensorBoard's own reader."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from systems import Bead
from tests.cases import all_cases
from torchlocal import ContrastiveDelta, FeedbackAlignment, LocalLoss, Monitor, diagnostics, train

TARGET = torch.linspace(0, 1, 21)
PHYSICAL = {name: case for name, case in all_cases().items() if case.physical}


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "scalars": 0}).Reload()


def scalars(folder, tag):
    return {event.step: event.value for event in events(folder).Scalars(tag)}


def instant_bead():
    bead = Bead(20, 0.1, 1e-4)
    return bead, ContrastiveDelta(bead, TARGET, lr=0.5)


def by_train(bead, optimizer, monitor):
    train(bead, optimizer, 2, monitor=monitor)


def by_own_loop(bead, optimizer, monitor):
    monitor.attach(optimizer)
    bead()
    optimizer.step()
    optimizer.step(bead)
    bead()


@pytest.mark.parametrize("loop", [by_train, by_own_loop])
def test_scalars_and_pictures(loop, tmp_path):
    with Monitor(tmp_path, pictures_every=5) as monitor:
        loop(*instant_bead(), monitor)
    size = float(TARGET[1:].square().mean().sqrt())
    assert scalars(tmp_path, "convergence") == pytest.approx({0: 1, 1: 1 / 4, 2: 1 / 16})
    assert scalars(tmp_path, "loss")[0] == pytest.approx(0.5 * TARGET.square().mean())
    assert scalars(tmp_path, "update_size") == pytest.approx({0: size / 2, 1: size / 4})
    assert scalars(tmp_path, "learning_rate") == {0: 0.5, 1: 0.5}
    for tag in ("trajectory", "protocol", "zipper"):
        first, last = events(tmp_path).Images(tag)
        assert (first.step, last.step) == (0, 2)
        assert first.encoded_image_string != last.encoded_image_string


@pytest.mark.parametrize("case", PHYSICAL.values(), ids=PHYSICAL)
def test_every_system_can_be_drawn(case, tmp_path):
    system = case.module()
    with Monitor(tmp_path, pictures_every=0) as monitor:
        train(system, case.rule(system), 1, monitor=monitor)
    log = events(tmp_path)
    assert len(log.Tags()["images"]) >= 2
    for tag in log.Tags()["images"]:
        assert np.std(Image.open(io.BytesIO(log.Images(tag)[0].encoded_image_string))) > 10


def test_a_resumed_run_counts_on(tmp_path):
    for trials in (2, 4):
        with Monitor(tmp_path / str(trials), pictures_every=0) as monitor:
            train(*instant_bead(), trials, monitor=monitor, checkpoint=tmp_path / "run.pt")
    assert scalars(tmp_path / "4", "convergence") == pytest.approx({n: 4.0**-n for n in (2, 3, 4)})


def test_the_gradient_angle_is_logged_and_changes_nothing(tmp_path):
    def run(monitor):
        bead = Bead(20, 0.1, 0.5)
        optimizer = ContrastiveDelta(bead, TARGET, lr=0.5)
        bead()
        return diagnostics.gradient_angle(optimizer), train(bead, optimizer, 3, monitor=monitor)

    with Monitor(tmp_path, pictures_every=0, gradient_every=2) as monitor:
        angle, history = run(monitor)
    logged = scalars(tmp_path, "gradient_angle")
    assert list(logged) == [0, 2]
    assert logged[0] == pytest.approx(angle)
    assert history.loss == run(None)[1].loss


def test_a_network_logs_its_angles(tmp_path):
    model = nn.Sequential(nn.Linear(4, 30), nn.Tanh(), nn.Linear(30, 3))
    optimizer, x = FeedbackAlignment(model, lr=0.1, method="exact"), torch.randn(8, 4)

    def loss():
        return model(x).square().mean()

    with Monitor(tmp_path, gradient_every=1).attach(optimizer, closure=loss):
        loss().backward()
        optimizer.step()
    tags = events(tmp_path).Tags()["scalars"]
    for kind in ("alignment/", "gradient_angle/"):
        angles = [scalars(tmp_path, tag)[0] for tag in tags if tag.startswith(kind)]
        assert angles
        assert max(angles) < 0.1


def test_blocks_log_their_losses_and_angles(tmp_path):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3))
    x, y = torch.randn(8, 4), torch.arange(8) % 3
    optimizer = LocalLoss(model, model, lr=0.1, heads=[nn.Linear(4, 3), nn.Identity()])

    def loss():
        return nn.functional.cross_entropy(model(x), y)

    with Monitor(tmp_path, gradient_every=1).attach(optimizer, closure=loss):
        with optimizer.targets(y):
            top = loss()
        top.backward()
        optimizer.step()
    # The last block's head is the identity, so its loss is the model's.
    assert scalars(tmp_path, "block_loss/1") == pytest.approx({0: top.item()})
    assert scalars(tmp_path, "gradient_angle/1")[0] < 0.1 < scalars(tmp_path, "gradient_angle/0")[0]


def test_a_bfloat16_keeps_its_range(tmp_path):
    with Monitor(tmp_path) as monitor:
        for step, value in enumerate([1e5, 1e-9]):
            monitor.scalar("own", torch.tensor(value, dtype=torch.bfloat16), step)
    logged = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("own")]
    assert logged == pytest.approx([1e5, 1e-9], rel=0.01, abs=0)
