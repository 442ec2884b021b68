import math

import pytest

from systems import Apparatus, Bead, BlackBox


def test_a_black_box_says_how_to_get_a_trial():
    with pytest.raises(TypeError, match=r"observe\(measured\)"):
        BlackBox(2, 0.1)()


def test_gaps_are_allowed_only_on_request():
    assert BlackBox(2, 0.1, gaps=True).observe([0, math.nan, 1]).isnan().tolist()[1]
    with pytest.raises(ValueError, match="row 1"):
        BlackBox(2, 0.1).observe([0, math.nan, 1])


def test_play_gets_a_copy_and_its_answer_is_checked():
    def play(protocol):
        protocol += 1
        return protocol

    apparatus = Apparatus(play, Bead(2, 0.1, 0.2))
    with pytest.raises(ValueError, match=r"measured has shape \(2,\); expected \(3,\)"):
        apparatus()
    assert not apparatus.protocol.any()


def test_swapped_arguments_are_named():
    with pytest.raises(TypeError, match="function from protocol to measurement, then a system"):
        Apparatus(Bead(2, 0.1, 0.2), print)
