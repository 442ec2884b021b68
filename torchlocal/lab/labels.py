"""What a target's file calls its time and its values."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torchlocal.core.text import amount, one_line
from torchlocal.tables import Series


@dataclass(frozen=True)
class Labels:
    """The clock, names and units of the target's file. A unit that is not known is empty."""

    source: str
    start: float
    dt: float
    time_name: str
    time_unit: str
    names: tuple[str, ...]
    unit: str

    @classmethod
    def of(cls, series: Series, dt: float) -> Self:
        return cls(
            one_line(Path(series.source).name),
            0.0 if series.times is None else float(series.times[0]),
            float(dt),
            one_line(series.time_name),
            one_line(series.time_unit),
            tuple(map(one_line, series.names)),
            one_line(series.unit),
        )

    @property
    def time(self) -> str:
        """The label of a time axis."""
        return with_unit("time" if is_stand_in(self.time_name) else self.time_name, self.time_unit)

    def axis(self, quantity: str, column: int | None = None) -> str:
        """The label of an axis in the unit of the values; the name of `column` comes first."""
        name = self.names[column] if column is not None and column < len(self.names) else ""
        return with_unit(quantity if is_stand_in(name) else name, self.unit)

    def amount(self, value: float) -> str:
        return amount(value, self.unit)


def is_stand_in(name: str) -> bool:
    """Whether `name` is only what the reader calls a column that has no header."""
    return not name or name.startswith("column ")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and unit != name.lower() else name
