import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from systems import Bead, MarkovChain
from tests.systems.test_markov import probabilities
from torchlocal import FeedbackAlignment, MarkovRule, train

BOTH = ("error", "dynamics")


def problem(size=4, steps=3, batch=()):
    target = probabilities(steps + 1, *batch, size)
    return MarkovChain(target[0], steps), target


def test_feedback_alignment_of_a_chain_is_this_rule():
    chain, target = problem()
    assert isinstance(FeedbackAlignment(chain, 0.1, target=target, distort=BOTH), MarkovRule)


def test_the_plain_update_is_the_gradient_of_each_rows_own_loss(float64):
    chain, target = problem()
    trial, matrices = chain(), chain.protocol.detach().requires_grad_()
    (0.5 * (target[1:] - torch.einsum("tij,tj->ti", matrices, trial[:-1])) ** 2).sum().backward()
    MarkovRule(chain, 0.1, target=target).estimate()
    assert_close(chain.protocol.grad, matrices.grad)


def test_a_distorted_step_follows_the_papers_formula(float64):
    chain, target = problem()
    rule = MarkovRule(chain, 20.0, target=target, distort=BOTH)
    be, bd = (rule.feedback_matrices[kind].numpy() for kind in BOTH)
    p, w, wanted = chain().numpy(), chain.protocol.detach().numpy().copy(), target.numpy()
    for t in range(3):
        w[t] += 20.0 * np.outer(be[t] @ (wanted[t + 1] - p[t + 1]), bd[t] @ p[t])
    assert w.min() < 0
    rule.step()
    np.testing.assert_allclose(chain.protocol.detach(), w.clip(0) / w.clip(0).sum(1, keepdims=True))


@pytest.mark.parametrize("size", [2, 20])
def test_random_feedback_meets_the_conditions_of_the_si(size, float64):
    chain, target = problem(size)
    feedback = MarkovRule(chain, 0.1, target=target, distort=BOTH).feedback_matrices
    for matrices in feedback.values():
        eigenvalues = torch.linalg.eigvals(matrices).real
        assert eigenvalues.min() > 0
        assert_close(eigenvalues.amax(-1), torch.ones(3))
    assert (feedback["error"] @ (target[1] - target[0])).sum(-1).abs().max() < 1e-12
    assert_close(feedback["dynamics"], feedback["dynamics"].mT)
    with warnings.catch_warnings(action="error"):
        MarkovRule(chain, 0.1, target=target, **{f"{k}_feedback": v for k, v in feedback.items()})


def test_a_seed_gives_the_same_matrix_alone_or_with_the_other():
    chain, target = problem()
    alone, both = (
        MarkovRule(chain, 0.1, target=target, distort=distort, seed=3).feedback_matrices
        for distort in ("error", BOTH)
    )
    assert list(alone) == ["error"]
    assert torch.equal(alone["error"], both["error"])


def final_convergence(size, trials, lr, **options):
    chain, target = problem(size, steps=10, batch=(10,))
    losses = train(chain, MarkovRule(chain, lr, target=target, **options), trials).members
    return losses[-1] / losses[0]


@pytest.mark.parametrize(
    ("distort", "reference"), [((), 0.010), ("dynamics", 0.021), ("error", 0.038), (BOTH, 0.060)]
)
def test_convergence_matches_an_independent_prototype(distort, reference):
    reached = final_convergence(5, 500, 0.025, distort=distort)
    assert abs(reached.mean() - reference) < reached.std()


@pytest.mark.parametrize("projection", ["clip", "simplex"])
@pytest.mark.parametrize("size", [5, 20])
def test_the_normalised_rule_needs_twenty_trials(size, projection):
    assert final_convergence(size, 20, 1.0, normalize=True, projection=projection).mean() < 1e-4


def test_a_batch_equals_its_members_one_by_one(float64):
    chain, target = problem(steps=3, batch=(3,))
    start, feedback = chain.protocol.detach().clone(), torch.rand(3, 4).diag_embed()
    train(chain, MarkovRule(chain, 0.5, target=target, dynamics_feedback=feedback), 5)
    for member in range(3):
        one = MarkovChain(target[0, member], 3)
        one.protocol.detach().copy_(start[:, member])
        train(one, MarkovRule(one, 0.5, target=target[:, member], dynamics_feedback=feedback), 5)
        assert_close(one.protocol, chain.protocol[:, member])


def test_the_two_projections_differ_as_they_should_and_survive_an_empty_column():
    chain, target = problem(size=3, steps=1)
    columns = torch.tensor([[[0.9, 0.3, -0.2], [-1.0, -2.0, -1.0], [0.2, 0.3, 0.5]]])
    expected = {
        "clip": [[0.75, 0.25, 0], [1 / 3, 1 / 3, 1 / 3], [0.2, 0.3, 0.5]],
        "simplex": [[0.8, 0.2, 0], [0.5, 0, 0.5], [0.2, 0.3, 0.5]],
    }
    for projection, result in expected.items():
        rule = MarkovRule(chain, 0.1, target=target, projection=projection)
        assert_close(rule.project(columns.mT).mT, torch.tensor([result]))


def test_alignment_is_the_angle_by_which_each_signal_turns():
    chain = MarkovChain([1.0, 0.0], 1)
    turn = [[1.0, -1.0], [1.0, 1.0]]
    rule = MarkovRule(chain, 0.1, target=torch.eye(2), dynamics_feedback=turn)
    chain()
    assert rule.alignment() == pytest.approx({"error": 0, "dynamics": 45})


def test_a_chain_needs_no_base_class():
    protocol = torch.nn.Parameter(torch.eye(2)[None])
    chain = SimpleNamespace(protocol=protocol, trajectory=torch.tensor([[1.0, 0], [1, 0]]))
    MarkovRule(chain, 0.25, target=torch.eye(2)).step()
    assert protocol.tolist() == [[[0.75, 0], [0.25, 1]]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_feedback": -torch.eye(2)}, "real part, -1, is not positive"),
        ({"error_feedback": [[1.0, 0], [0, 2]]}, "unequal column sums"),
        ({"dynamics_feedback": [[1.0, 4], [0, 1]]}, "not positive definite"),
    ],
)
def test_feedback_outside_the_proof_is_warned_of(options, message):
    chain, target = problem(size=2)
    with pytest.warns(UserWarning, match=message) as caught:
        MarkovRule(chain, 0.1, target=target, **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distort": ("errors",)}, "distort is 'errors'; choose from"),
        ({"distort": True}, "distort is True"),
        ({"projection": "softmax"}, "projection is 'softmax'"),
        ({"error_feedback": torch.eye(3)}, r"has shape \(3, 3\); give \(4, 4\) or \(3, 4, 4\)"),
        ({"dynamics_feedback": torch.eye(4) / 0}, "NaN or infinity"),
        ({"bounds": (0, 1)}, "bounds do not apply"),
    ],
)
def test_bad_settings_are_refused(options, message):
    chain, target = problem()
    with pytest.raises(ValueError, match=message):
        MarkovRule(chain, 0.1, target=target, **options)


def test_another_kind_of_system_is_refused():
    with pytest.raises(ValueError, match="optimizer_for"):
        MarkovRule(Bead(2, 0.1, tau=1.0), 0.1, target=torch.zeros(3))
