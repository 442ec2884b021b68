import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from systems import Apparatus, MarkovChain
from tests.systems.courses import COURSES, course
from torchlocal import optimizer_for, train

pytestmark = pytest.mark.usefixtures("float64")
seeds, sizes = st.integers(0, 1000), st.integers(1, 8)


def probabilities(*shape, power=1):
    draws = torch.rand(shape) ** power
    return draws / draws.sum(-1, keepdim=True)


@pytest.mark.parametrize("steps", [1, 7, 101])  # the last is long enough for the scan
def test_trajectory_is_the_ordered_product_for_each_member(steps):
    chain = MarkovChain(probabilities(3, 4), steps)
    trajectory = chain().numpy()
    for member, p in enumerate(chain.initial.numpy()):
        for t, matrix in enumerate(chain.protocol.detach().numpy()[:, member]):
            p = matrix @ p
            np.testing.assert_allclose(trajectory[t + 1, member], p, rtol=1e-12)


@pytest.mark.parametrize("steps", [3, 65])
def test_gradient_matches_finite_differences(steps):
    chain = MarkovChain([0.3, 0.7], steps)
    assert torch.autograd.gradcheck(chain.simulate, chain.protocol, fast_mode=True)


def test_rounded_columns_lose_no_probability_over_a_long_run():
    thirds = torch.full((10_000, 3, 3), 0.3333)
    assert_close(MarkovChain([1.0, 0, 0], 10_000).simulate(thirds)[-1], torch.ones(3) / 3)


def test_a_seed_fixes_the_start_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (MarkovChain([0.5, 0.5], 3, seed=seed).protocol for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert_close(first.sum(-2), torch.ones(3, 2))


@given(seeds, sizes, st.sampled_from([1e-3, 1.0, 1e20]))
def test_projection_is_the_nearest_stochastic_matrix(seed, size, scale):
    torch.manual_seed(seed)
    chain, matrices = MarkovChain(probabilities(size), 2), scale * torch.randn(2, size, size)
    nearest = chain.project(matrices)
    assert nearest.min() >= 0
    assert_close(nearest.sum(-2), torch.ones(2, size))
    # No corner of the simplex lies further along the residual than the projection does.
    residual = (matrices - nearest) / max(scale, 1)
    assert_close((residual * nearest).sum(-2), residual.amax(-2))


@given(seeds, sizes, st.sampled_from([1, 30]))
def test_one_inversion_reaches_any_target_with_stochastic_matrices(seed, size, power):
    torch.manual_seed(seed)
    target = probabilities(6, size, power=power)
    chain = MarkovChain(target[0], 5)
    protocol = chain.protocol.detach() + chain.invert_response(target, chain())
    assert protocol.min() > -1e-12
    assert_close(chain.simulate(protocol), target)


def test_inversion_copes_with_empty_states_and_a_target_that_starts_elsewhere():
    chain, target = MarkovChain([1.0, 0, 0], 2), torch.eye(3).roll(1, 1)
    chain.protocol.detach().copy_(torch.eye(3))
    protocol = chain.protocol.detach() + chain.invert_response(target, chain())
    assert_close(chain.simulate(protocol)[1:], target[1:])


def test_inversion_is_local_in_time():
    target = probabilities(7, 3)
    chain, other = MarkovChain(target[0], 6), target.clone()
    other[3] = probabilities(3)
    difference = chain.invert_response(target, chain()) - chain.invert_response(other, chain())
    assert difference.abs().amax((1, 2)).nonzero().flatten().tolist() == [2, 3]


def wrong(fault, chain):
    """What the real chain makes of the matrices that it is given."""
    leak, identity = probabilities(*chain.protocol.shape[-2:]).T, torch.eye(*chain.state_shape)
    faults = {
        "none": lambda w: w,
        "sticky": lambda w: 0.6 * w + 0.4 * identity,
        "leaky": lambda w: 0.8 * w + 0.2 * leak,
        "biased": lambda w: w * (leak + leak.mean()) / (w * (leak + leak.mean())).sum(-2, True),
    }
    return lambda protocol: chain.simulate(faults[fault](torch.as_tensor(protocol)))


@pytest.mark.parametrize("fault", ["none", "sticky", "leaky", "biased"])
@pytest.mark.parametrize("name", COURSES)
@pytest.mark.parametrize("size", [5, 20])
def test_few_trials_suffice_even_with_a_wrong_model(size, name, fault):
    chain = MarkovChain(probabilities(10, size), steps=10)
    play = wrong(fault, chain)
    columns = probabilities(10, size).lerp(probabilities(10, size), course(name, 10, 2))
    target = play(columns.unsqueeze(-1).expand_as(chain.protocol))
    apparatus = Apparatus(play, chain)
    losses = train(apparatus, optimizer_for(apparatus, target), 20).members
    assert (losses[1 if fault == "none" else 20] / losses[0]).mean() < 1e-4


def test_counted_jumps_settle_below_the_counting_noise():
    target, walkers = probabilities(11, 5), 2000
    chain = MarkovChain(target[0], 10)

    def count(protocol):
        return torch.distributions.Multinomial(walkers, chain.simulate(protocol)).sample() / walkers

    apparatus = Apparatus(count, chain)
    train(apparatus, optimizer_for(apparatus, target), 60)
    assert (chain() - target).std() < 0.5 * (0.2 * 0.8 / walkers) ** 0.5


@pytest.mark.parametrize(
    ("row", "message"),
    [([0.5, 0.4], "row 2 .* sums to 0.9"), ([1.2, -0.2], "row 2 .* holds -0.2")],
)
def test_a_target_that_is_no_probability_is_refused_with_its_row(row, message):
    with pytest.raises(ValueError, match=message):
        optimizer_for(MarkovChain([0.5, 0.5], 2), [[0.5, 0.5], [0.333, 0.666], row])


def test_measurements_may_be_noisy_but_not_percentages():
    chain = MarkovChain([0.5, 0.5], 1)
    assert chain.observe([[0.52, 0.51], [1.0, -0.01]])[1, 1] == -0.01
    with pytest.raises(ValueError, match=r"measured row 0 .* sums to 100"):
        chain.observe([[50, 50], [40, 60]])


def test_bad_initial_states_and_transposed_matrices_are_refused():
    with pytest.raises(ValueError, match=r"initial member 1 .* sums to 2"):
        MarkovChain([[0.5, 0.5], [1.0, 1.0]], 1)
    with pytest.raises(ValueError, match=r"initial has shape \(\)"):
        MarkovChain(1.0, 1)
    with pytest.raises(ValueError, match="seed is 'a'"):
        MarkovChain([1.0], 1, seed="a")
    with pytest.raises(ValueError, match=r"matrix 0, column 0 .* transpose"):
        MarkovChain([0.5, 0.5], 1).simulate([[[0.9, 0.1], [0.5, 0.5]]])
