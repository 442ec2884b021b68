"""A protocol whose answer was refused as too large is not offered again.

That answer may only have been in another unit. So if the same recording comes back, with
`--factor` or `--force`, it still counts as the answer to the protocol that was withdrawn.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchlocal.control.composed import ComposedRule
from torchlocal.lab.fingerprint import Fingerprint
from torchlocal.lab.record import Record
from torchlocal.lab.recordings import Repeats


def withdraw(run: Record, rule: ComposedRule, repeats: Repeats, trial: Tensor) -> bool:
    """Replace the run's protocol by a smaller one. Returns whether there is a smaller one."""
    played = run.protocols[-1]
    rule.back_off(trial.to(rule.target))
    if torch.equal(smaller := rule.system.protocol.detach().to("cpu", copy=True), played):
        return False
    files = [vars(one) for one in repeats.fingerprints]
    run.withdrawn = {"protocol": played, "files": files}
    run.protocols[-1] = smaller
    return True


def reinstate(run: Record, rule: ComposedRule, repeats: Repeats) -> None:
    """Go back to the withdrawn protocol, if `repeats` are the recordings that were refused."""
    old, run.withdrawn = run.withdrawn, None
    if old is None:
        return
    files = [Fingerprint(**one) for one in old["files"]]
    if any(one.matches(new) for one in files for new in repeats.fingerprints):
        run.protocols[-1] = rule.system.protocol.detach().copy_(old["protocol"]).cpu().clone()
        if evidence := rule.memory.get("evidence"):
            rule.memory["evidence"] = replace(evidence, odd=None)
        repeats.notes.append("This is the recording that was refused, so its protocol counts.")
