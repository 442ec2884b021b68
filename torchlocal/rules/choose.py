"""The right rule for a system, found from what the system offers."""

from typing import Any

from torchlocal.rules.adaptive import AdaptiveRule, ModelFreeRule
from torchlocal.rules.composed import ComposedRule
from torchlocal.rules.interfaces import Driven, Traits
from torchlocal.rules.response_rule import ResponseRule, is_field


def optimizer_for(system: Driven, target: Any, **options: Any) -> ComposedRule:
    """A rule that reaches `target` in a handful of trials, with nothing to tune.

    | The system has | The rule |
    | --- | --- |
    | `track_defects`, or a field for a protocol and positions for a state | `DefectRule` |
    | `invert_response` | `AdaptiveRule` |
    | `conjugate`; or over 16 controls, each with its own sensor | gain and lead, fitted |
    | none of these | `ResponseRule` |

    Args:
        system: any system, yours included.
        target: the wanted trajectory `(steps + 1, ...)`, or the path of a defect.
        **options: passed to the rule, such as `bounds=(low, high)`.

    Example:
        >>> import torch
        >>> from systems import Bead
        >>> from torchlocal import train
        >>> bead = Bead(steps=500, dt=0.01, tau=0.2)
        >>> optimizer = optimizer_for(bead, torch.linspace(0, 5, 501).sin())
        >>> train(bead, optimizer, trials=3).trials_to(1e-6)
        1
    """
    traits = Traits(system)
    if traits.nematic or (traits.gaps and system.protocol.ndim == 3):
        from torchlocal.rules.nematic.defect import DefectRule

        return DefectRule(system, target, **options)
    if traits.responsive:
        return AdaptiveRule(system, target, **options)
    if traits.conservative or traits.constrained or is_field(traits, target):
        return ModelFreeRule(system, target, **options)
    return ResponseRule(system, target, **options)
