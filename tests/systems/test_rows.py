"""Simulating one row at a time."""

import pytest
import torch

from systems import ActiveNematic, Bead, defect_pair


@pytest.mark.parametrize(
    "build",
    [
        lambda: Bead(9, 0.1, 0.3, start=(1.0, -2.0)),
        lambda: Bead(9, 0.1, [0.1, 0.5], start=0.5),
        lambda: ActiveNematic(defect_pair((12, 16), (12.5, 6.5), (4.5, 6.5)), 3, substeps=3),
    ],
)
def test_rows_add_up_to_the_whole_trial(build):
    system = build()
    protocol = torch.rand(system.protocol.shape, generator=torch.Generator().manual_seed(0))
    rows = [system.first_row()]
    for control in protocol:
        rows.append(system.next_row(rows[-1], control))
    torch.testing.assert_close(torch.stack(rows), system.simulate(protocol))
