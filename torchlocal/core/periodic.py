"""Distances in a periodic box."""

from typing import Any, TypeVar

Offset = TypeVar("Offset", bound=Any)


def nearest_image(offset: Offset, size: Any) -> Offset:
    """The shortest equivalent of `offset`, a tensor or an array, in a periodic box of `size`."""
    shortest: Offset = offset - size * (offset / size).round()
    return shortest
