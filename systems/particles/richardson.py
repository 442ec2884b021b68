"""Richardson extrapolation of a density, for torch and for the compiled kernel alike."""

from typing import Any


def extrapolate(fine: Any, coarse: Any) -> tuple[Any, Any]:
    """The second-order density, and the least that may stand in for it.

    A row is crossed twice by implicit Euler steps, `fine` with twice as many as `coarse`. Their
    leading errors cancel here, but a far tail could turn negative, and so has a floor.
    """
    return 2 * fine - coarse, 0.5 * fine
