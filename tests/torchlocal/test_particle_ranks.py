"""An ensemble split over two processes learns what one process learns."""

import torch
from torch.testing import assert_close

from systems import Langevin, Morse
from tests.ranks import run_ranks
from torchlocal import ContrastiveDelta, Monitor, optimizer_for, train

PARTICLES, STEPS = 1101, 40  # uneven shares, which end inside a block of the noise


def learn(rank, folder, distributed=True):
    """What each rule makes of a target of samples, and of one of means."""
    results = []
    for rule in (lambda *args: ContrastiveDelta(*args, lr=0.5, normalize=True), optimizer_for):
        for samples in (True, False):
            torch.manual_seed(rank)  # the seed of rank 0 holds
            ensemble = Langevin(Morse(weak=0.5), PARTICLES, STEPS, 0.05, distributed=distributed)
            ensemble = ensemble.double()
            ramp = torch.linspace(0, 1, STEPS + 1)
            target = ensemble.simulate(ramp[1:]) if samples else ramp
            with Monitor(folder / f"{distributed}-{len(results)}", pictures_every=0) as monitor:
                watched = monitor if not results else None
                history = train(ensemble, rule(ensemble, target), 3, monitor=watched)
            results.append((ensemble.protocol.detach(), history.loss, ensemble.trajectory))
    return results


def test_two_ranks_equal_one_process_on_all_the_particles(tmp_path):
    whole = learn(0, tmp_path, distributed=False)
    for (protocol, loss, trajectory), *ranks in zip(
        whole, *run_ranks(learn, tmp_path), strict=True
    ):
        assert min(loss) < loss[0]
        assert torch.equal(ranks[0][0], ranks[1][0])
        assert_close(ranks[0][:2], (protocol, loss))
        assert [share[2].shape[1] for share in ranks] == [550, 551]
        assert_close(torch.cat([share[2] for share in ranks], 1), trajectory)
