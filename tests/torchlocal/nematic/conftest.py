import pytest

from experiments._nematic import arc_tweezers, relaxed_pair
from systems import ActiveNematic


@pytest.fixture(scope="session")
def field():
    """The reference pair, on 64 by 64 cells."""
    return relaxed_pair()


@pytest.fixture(scope="session")
def small():
    return relaxed_pair(48)


@pytest.fixture(scope="session")
def arc(field):
    """The fields in which tweezers drag the −½ defect along the reference arc."""
    return ActiveNematic(field, 40).simulate(arc_tweezers(field))
