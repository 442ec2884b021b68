"""Steering defects along paths, from their tracked positions."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchlocal.core import checks
from torchlocal.rules.interfaces import Driven
from torchlocal.rules.nematic import paths, propulsion, sighting, tracks
from torchlocal.rules.nematic.piloted import LR, Piloted
from torchlocal.rules.nematic.steering import spots
from torchlocal.rules.smoothing import smooth

TOLERATED_RISE = 2.0  # early rows converge first, while the late ones may briefly get worse
GROWTH, SHRINKAGE, LARGEST_GAIN = 1.25, 0.6, 1.5  # of the gain, as the loss falls or rises
WEAKENING, WEAKENED_TIME = 0.4, 200.0  # the share of activity taken back, and over how long
UNTRIED = 1e30


class DefectRule(Piloted):
    """Steer defects of either charge along paths. With e the path minus the tracked position:

        u = e + lead · de/dt,    α ← α + lr · exp(−|d|²/2) · d·u,    d = (r − centre)/width

    where the centre lies midway between defect and path. Along the tail of a +½ defect, which
    activity propels, a round spot takes the dipole's place; the tail is read from the fields, or
    fitted to measured positions. A trial that nucleates defects or is much worse is rejected, and
    a shorter step is tried. Times are in the system's units and lengths in cells, so the defaults
    hold for any `substeps` and `dt`.

    Args:
        system: an `ActiveNematic`, or any system whose protocol is an activity `(steps, ny, nx)`
            and whose trajectory holds positions, such as a `BlackBox` with `gaps=True`.
        path: `(steps + 1, 2)` or `(steps + 1, n, 2)`, as `(x, y)`, starting at the defects; or a
            trajectory of fields, all of whose defects are followed.
        lr: activity added per cell of u.
        bounds: `(low, high)` for the activity, such as `(0, 12)`.
        lead: the weight of the error in velocity, a time.
        smooth: the Gaussian width of u, a time.
        width: of the spot of activity.
        cap: the greatest length of u.
        window: a row learns only while the defect is this near to its path.
        charge: of measured defects, once or for each path. By default it is read from the
            system's initial field, if there is one, or guessed from how they move.
        periodic: whether opposite edges meet; by default, only if the system has fields.
        **options: `base`, the optimizer class that applies the update, and its arguments.

    Example:
        >>> from systems import ActiveNematic, defect_pair
        >>> from torchlocal import train
        >>> nematic = ActiveNematic(defect_pair((48, 48), (36.5, 24.5), (12.5, 24.5)), steps=16)
        >>> path = [(12.5, 24.5 + row / 4) for row in range(17)]
        >>> optimizer = DefectRule(nematic, path)
        >>> _ = train(nematic, optimizer, trials=15)
        >>> bool(optimizer.misses().max() < 0.25)
        True
    """

    def __init__(
        self,
        system: Driven,
        path: Any,
        lr: float = LR,
        *,
        bounds: checks.Bounds | None = None,
        lead: float = 400.0,
        smooth: float = 25.0,
        width: float = 5.0,
        cap: float = 5.0,
        window: float = 6.0,
        charge: Any = None,
        periodic: bool | None = None,
        **options: Any,
    ) -> None:
        self.system = system
        self.periodic = bool(self.traits.nematic if periodic is None else periodic)
        settings = {
            "lead": checks.number("lead", lead),
            "smooth": checks.number("smooth", smooth),
            "width": checks.number("width", width, low=0.5),
            "cap": checks.number("cap", cap, low=1e-6),
            "window": checks.number("window", window, low=1e-6),
        }
        super().__init__(system, path, lr, settings, bounds=bounds, **options)
        start = paths.first_frame(self.traits, self.target, window)
        self._charge = paths.as_charges(charge, start, self.target)
        self._said: set[str] = set()
        if start is not None:
            limits = self.settings["bounds"]
            self._say_once(
                "plan", sighting.hopeless_speed(self.traits, self.target, start.charge, limits)
            )

    def as_target(self, values: Any) -> Tensor:
        return paths.as_path(self.traits, values, self.periodic)

    def observe(self, positions: Any) -> None:
        """Take measured `positions`, shaped like the path and NaN in gaps, as the next trial."""
        self.system.trajectory = paths.as_positions(self.traits, positions, self.target)

    @property
    def positions(self) -> Tensor:
        """Where the defects were in the stored trial, `(steps + 1, n, 2)`; NaN where unseen."""
        found = self._sighting()
        return (self.target - found.error).masked_fill(~found.seen[..., None], math.nan)

    def misses(self) -> Tensor:
        """Cells from each defect to its path, `(steps + 1, n)`; a lost one stays where it was."""
        misses: Tensor = self._sighting().error.norm(dim=-1)
        return misses

    def errors(self) -> Tensor:
        return 0.5 * self.misses().square().sum(-1)

    def merit(self) -> Tensor:
        nucleated = ~self._sighting().newborn.isnan().all(0).all(-1)
        return super().merit().masked_fill(nucleated, math.inf)

    def direction(self, trial: Tensor) -> Tensor:
        settings, found = self.settings, self._sighting()
        error, miss, present = found.error, self.misses(), ~found.gone[1:, ..., None]
        push = error[1:] + settings["lead"] / self.interval * error.diff(dim=0)
        push = smooth(push * present, settings["smooth"] / self.interval)
        push = push * (settings["cap"] / push.norm(dim=-1, keepdim=True)).clamp(max=1)
        near = torch.minimum(miss[:-1], miss[1:]).unsqueeze(-1) <= settings["window"]
        between = self.target - error / 2
        centre, shape = (between[:-1] + between[1:]) / 2, self.system.protocol.shape
        return -spots(
            centre, push * (near & present), self._tails(), settings["width"], shape, self.periodic
        )

    def judge(self, merit: Tensor, direction: Tensor) -> dict[str, Tensor]:
        old, newborn = self.memory, self._sighting().newborn
        accepted = merit <= TOLERATED_RISE * old["merit"]
        trials = old.get("trials", torch.ones_like(merit)) + 1
        gain = old["gain"] * torch.where(merit <= old["merit"], GROWTH, SHRINKAGE)
        # Steps of 1/n average the noise of n trials, and still reach any distance in the end.
        gain = gain.clamp(min=1 / trials).clamp(max=LARGEST_GAIN)
        return {
            "accepted": accepted,
            "gain": torch.where(accepted, gain, old["gain"] / 2),
            "trials": trials,
            "newborn": newborn.where(merit.isinf().unsqueeze(-1), old.get("newborn", newborn)),
        }

    def advance(self) -> None:
        for kind, trouble in self._troubles().items():
            self._say_once(kind, trouble)
        if self._sighting().tail is None and self.record is None:
            self.memory.update(self._evidence())
        super().advance()

    def report(self) -> str:
        """What keeps the stored trial from its path, in plain words; empty if nothing does."""
        troubles = self._troubles()
        earlier = self.memory.get("newborn")
        if earlier is not None and tracks.first(self.misses() > sighting.LAGGING):
            event = tracks.nucleation(earlier, self.interval)
            if event and "nucleation" not in troubles:
                troubles["nucleation"] = (
                    f"With more activity {event}: the path may be faster than any activity can "
                    "drive; allow more time."
                )
        return " ".join([*troubles.values(), self.ringing()]).strip()

    def _review(self, trial: Tensor) -> dict[str, Tensor]:
        """If a shorter step nucleates too, the anchor is on the brink: weaken it at that time."""
        review, nucleated = super()._review(trial), self.merit().isinf()
        brink = nucleated & self.memory.get("nucleated", False) & review["merit"].isfinite()
        births = ~self._sighting().newborn[1:, ..., 0].isnan()
        lag = (tracks.row_numbers(births) - births.byte().argmax(0)) * self.interval
        weakening = WEAKENING * brink * torch.exp(-0.5 * (lag / WEAKENED_TIME) ** 2)
        return review | {
            "nucleated": nucleated,
            "anchor": review["anchor"] * (1 - weakening.to(trial))[..., None, None],
            # Nothing is known of the weakened anchor, so any trial that does not nucleate will do.
            "merit": review["merit"].masked_fill(brink, UNTRIED),
        }

    def _tails(self) -> Tensor:
        shown = self._sighting().tail
        if shown is not None:
            return shown[1:]
        return propulsion.fitted_tails(self._evidence()["normal"], self._charge.to(self.target))

    def _evidence(self) -> dict[str, Tensor]:
        """What the measured trials so far, the stored one included, say about the tails."""
        found, old = self._sighting(), self.memory
        felt = propulsion.felt(
            self.system.protocol.detach(), self.target - found.error, self.periodic
        )
        felt = felt.masked_fill(found.gone[1:, ..., None], math.nan)
        change, width = felt - old.get("felt", felt), 2 * self.settings["smooth"] / self.interval
        return {
            "felt": felt,
            "normal": propulsion.add_evidence(old.get("normal", 0.0), change, width),
        }

    def _troubles(self) -> dict[str, str]:
        seen, path, interval = self._sighting(), self.target, self.interval
        event = tracks.nucleation(seen.newborn, interval)
        troubles = {
            "start": sighting.far_start(seen, path, self.settings["window"]),
            "loss": sighting.loss_of_defect(seen, path, interval),
            "nucleation": event and f"In this trial {event}, so the rule backs off.",
        }
        if self.record is not None:
            del troubles["start"]
            troubles["speed"] = sighting.outrun(seen, path, interval)
        elif self.settings["bounds"] is not None:
            troubles["speed"] = sighting.saturation(seen, path, self._free_share(), interval)
        return {kind: trouble for kind, trouble in troubles.items() if trouble}

    def _free_share(self) -> Tensor:
        """How much of each row's update the bounds let through, `(steps, *batch)`."""
        protocol, change = self.system.protocol.detach(), -self.direction(self.trial)
        low, high = map(protocol.new_tensor, self.settings["bounds"])
        free, weight = torch.where(change > 0, protocol < high, protocol > low), change.square()
        return (weight * free).sum((-2, -1)) / weight.sum((-2, -1))

    def _say_once(self, kind: str, trouble: str | None) -> None:
        if trouble and kind not in self._said:
            self._said.add(kind)
            warnings.warn(trouble, stacklevel=3)

    def _sighting(self) -> sighting.Sighting:
        """The stored trial against the path. It is tracked once, however often it is read."""
        record = self.record

        def sight() -> sighting.Sighting:
            trial = self.trial if record is None else record["positions"]
            found = sighting.sight(self.traits, trial, self.target, self.periodic)
            return found._replace(newborn=record["newborn"].to(self.target)) if record else found

        return self._once("sighting", sight)
