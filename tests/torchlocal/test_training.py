import pytest
import torch

from systems import Apparatus, Bead
from torchlocal import ContrastiveDelta, optimizer_for, train

TARGET = torch.linspace(0, 1, 201)


def instant(lr, tau=1e-4, rule=ContrastiveDelta):
    """A bead with no lag, whose error shrinks by exactly 1 − lr in each trial."""
    bead = Bead(200, 0.1, tau)
    return bead, rule(bead, TARGET, lr)


def test_the_history_follows_the_closed_form():
    history = train(*instant(0.5), trials=5)
    assert history.convergence == pytest.approx([0.25**n for n in range(6)], rel=1e-4)
    assert history.loss[0] == pytest.approx(0.5 * TARGET.square().mean())
    assert (history.trials, history.best, history.trials_to(0.1)) == (5, 5, 2)
    assert history.trials_to(1e-9) is None
    assert history.errors.shape == (6, 128)
    assert history.report == "Convergence 0.00098 after 5 trials, and still falling."


def test_a_tolerance_stops_on_the_protocol_that_met_it():
    bead, optimizer = instant(0.5)
    assert train(bead, optimizer, 100, tolerance=0.02).trials == 3
    torch.testing.assert_close(bead.protocol.detach(), 0.875 * TARGET[1:])


def test_a_batch_keeps_the_loss_of_each_member():
    history = train(*instant(0.5, tau=[1e-4, 5.0]), trials=2)
    assert history.members[:, 0].tolist() == pytest.approx(train(*instant(0.5), 2).loss)


def test_a_target_already_met_divides_by_nothing():
    bead = Bead(5, 0.1, 0.2)
    assert train(bead, ContrastiveDelta(bead, [0] * 6, 1), 2).convergence == [0, 0, 0]


def test_divergence_is_named():
    assert "the loss has grown" in train(*instant(3), trials=3).report
    with pytest.raises(FloatingPointError, match=r"diverged; lower lr \(now 3\)"):
        train(*instant(3), trials=1000)


def test_a_failure_stops_the_run_and_keeps_the_best(capsys):
    class Fragile(ContrastiveDelta):
        def failure(self):
            return "it broke" if self.trial[-1] > 0.8 else None

    bead, optimizer = instant(0.5, rule=Fragile)
    assert train(bead, optimizer, 100).trials == 3
    assert bead.protocol[-1] == bead.trajectory[-1] == 0.75
    assert "Learning failed in trial 3: it broke." in capsys.readouterr().err


def test_a_rule_that_backs_off_retreats_from_a_blow_up():
    class Brittle(Bead):
        def evolve(self, protocol):
            return super().evolve(protocol) / (protocol.max() <= self.limit)

    bead = Brittle(200, 0.1, 1e-4)
    bead.limit = 0.6
    history = train(bead, optimizer_for(bead, TARGET), 50)
    assert history.convergence[1] == pytest.approx(0.25)
    assert 0.59 < bead.protocol.max() <= 0.6
    assert "Brittle blew up" in history.report
    with pytest.raises(FloatingPointError, match="blew up"):
        train(bead, ContrastiveDelta(bead, TARGET, lr=1), 1)


def test_the_bar_shows_only_on_a_terminal_or_on_request(capsys):
    train(*instant(0.5), trials=2)
    assert capsys.readouterr().err == ""
    train(*instant(0.5), trials=2, progress=True)
    assert "0/2" in capsys.readouterr().err


def test_an_apparatus_plays_once_for_each_trial():
    played = []
    system = Apparatus(lambda u: played.append(u) or [0, *u], Bead(200, 0.1, 0.2))
    train(system, ContrastiveDelta(system, TARGET, 0.5), 2)
    assert [protocol[-1] for protocol in played] == [0, 0.5, 0.75]


@pytest.mark.parametrize(
    "bad", [{"trials": -1}, {"trials": 2.5}, {"tolerance": -1}, {"patience": 0}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} is"):
        train(*instant(0.5), **({"trials": 1} | bad))


def test_the_optimizer_must_be_a_rule_on_this_system():
    bead, optimizer = instant(0.5)
    with pytest.raises(ValueError, match="another system"):
        train(instant(0.5)[0], optimizer, 1)
    with pytest.raises(TypeError, match="optimizer_for"):
        train(bead, torch.optim.SGD(bead.parameters(), 0.1), 1)
