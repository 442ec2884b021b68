"""Two real processes on loopback."""

import pytest
import torch

from systems import Bead, Harmonic, Langevin
from tests.ranks import run_ranks
from torchlocal import ContrastiveDelta, Monitor, sweep, train

TAUS = [0.1, 0.2, 0.4]


def final_loss(tau, **options):
    bead = Bead(20, 0.1, tau)
    return train(bead, ContrastiveDelta(bead, torch.linspace(0, 1, 21), 0.5), 3, **options).loss[-1]


def split_ensemble(trials, **options):
    cloud = Langevin(Harmonic(), 20, steps=10, dt=0.1, seed=0, distributed=True)
    rule = ContrastiveDelta(cloud, torch.linspace(0, 1, 11), 0.5)
    return train(cloud, rule, trials, **options).loss


def on_each_rank(rank, folder):
    results = sweep(lambda tau: (rank, final_loss(tau)), TAUS)
    with pytest.raises((ValueError, RuntimeError), match="tau is -1"):
        sweep(final_loss, [0.1, -1])
    with Monitor(folder / str(rank), pictures_every=0) as monitor:
        final_loss(0.1, monitor=monitor, checkpoint=folder / str(rank) / "checkpoint.pt")
        split_ensemble(2, monitor=monitor, checkpoint=folder / "split.pt")
    torch.distributed.barrier()
    assert split_ensemble(4, checkpoint=folder / "split.pt") == split_ensemble(4)
    return results


def test_a_sweep_is_shared_out_rank_0_writes_and_a_split_ensemble_resumes(tmp_path):
    expected = list(zip([0, 1, 0], map(final_loss, TAUS), strict=True))
    assert run_ranks(on_each_rank, tmp_path) == [expected, expected]
    assert {path.parent.name for path in tmp_path.glob("*/*")} == {"0"}
    assert (tmp_path / "0" / "checkpoint.pt").exists()
