"""The record of a training run."""

from array import array
from typing import Any

import numpy as np
import torch
from torch import Tensor

TIME_BINS = 128  # the errors of a trial are kept at this resolution, so that memory stays small


class History:
    """The loss of every trial. Trial 0 ran before the first update.

    Attributes:
        loss: one number for each trial, the mean over the rows and the batch.
        report: how the run ended, in plain words.

    Example:
        >>> history = History()
        >>> for errors in ([0.0, 4.0], [0.0, 1.0]):
        ...     history.record(torch.tensor(errors))
        >>> history.convergence, history.trials_to(0.5)
        ([1.0, 0.25], 1)
    """

    def __init__(self) -> None:
        self.loss: list[float] = []
        self.report = ""
        self._batch_shape: list[int] = []
        self._members = array("d")
        self._errors = array("d")

    def record(self, errors: Tensor) -> None:
        """Add a trial, given the loss of each of its rows, `(steps + 1, *batch)`."""
        errors = errors.detach().cpu().double()
        members, rows = errors.mean(0), errors.reshape(len(errors), -1).mean(1)
        if len(rows) > TIME_BINS:
            rows = torch.nn.functional.adaptive_avg_pool1d(rows[None], TIME_BINS)[0]
        self._batch_shape = list(members.shape)
        self._members.extend(members.flatten().tolist())
        self._errors.extend(rows.tolist())
        self.loss.append(float(members.mean()))

    @property
    def trials(self) -> int:
        """The number of updates made, which is the index of the last trial."""
        return len(self.loss) - 1

    @property
    def best(self) -> int:
        """The index of the trial with the lowest loss."""
        return int(np.argmin(self.loss))

    @property
    def convergence(self) -> list[float]:
        """The loss of each trial over that of trial 0."""
        return [self.relative(loss) for loss in self.loss]

    @property
    def members(self) -> Tensor:
        """The loss of each member of a batch in each trial, `(trials + 1, *batch)`."""
        return torch.from_numpy(np.array(self._members)).reshape(-1, *self._batch_shape)

    @property
    def errors(self) -> Tensor:
        """The loss over time in each trial, `(trials + 1, at most 128 spans of time)`."""
        return torch.from_numpy(np.array(self._errors)).reshape(len(self.loss), -1)

    def relative(self, loss: float) -> float:
        """`loss` over that of trial 0. A run that starts with no error has nothing to divide by."""
        return loss / self.loss[0] if self.loss[0] else loss

    def trials_to(self, convergence: float) -> int | None:
        """The first trial at or below `convergence`, if any was."""
        reached = (n for n, value in enumerate(self.convergence) if value <= convergence)
        return next(reached, None)

    def state_dict(self) -> dict[str, Any]:
        if not self.loss:
            return {}
        loss = torch.from_numpy(np.array(self.loss))
        return {"loss": loss, "members": self.members, "errors": self.errors, "report": self.report}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if saved:
            self.loss, self.report = saved["loss"].tolist(), saved["report"]
            self._batch_shape = list(saved["members"].shape[1:])
            self._members = array("d", saved["members"].flatten().tolist())
            self._errors = array("d", saved["errors"].flatten().tolist())

    def __repr__(self) -> str:
        return f"History({self.report or f'{len(self.loss)} trials'!r})"
