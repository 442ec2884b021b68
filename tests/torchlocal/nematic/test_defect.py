"""`DefectRule` on simulated fields."""

import math

import pytest
import torch

from experiments._nematic import MINUS, PLUS, pull
from experiments.nematic_steering import largest_misses
from systems import ActiveNematic, Bead, defect_pair, find_defects, track_defects
from torchlocal import DefectRule, optimizer_for, train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pulled(field, defect, degrees, cells=8.0, steps=40):
    return find_defects(field).position[defect] + pull(cells, math.radians(degrees), steps)


def test_the_reference_arc_is_followed_everywhere(field, arc):
    system, path = ActiveNematic(field, 40), track_defects(arc).position[:, MINUS]
    train(system, optimizer_for(system, path), 20)
    found = torch.stack([find_defects(frame).position[MINUS] for frame in system()])
    assert (found - path).norm(dim=1).max() < 0.1


@pytest.mark.parametrize("defect", [MINUS, PLUS], ids=["minus", "plus"])
@pytest.mark.parametrize("degrees", range(0, 360, 30))
def test_either_charge_is_pulled_in_every_direction(field, defect, degrees):
    assert largest_misses(field, pulled(field, defect, degrees), trials=30)[-1] <= 0.1


@pytest.mark.parametrize(("degrees", "bounds"), [(180, (0, 12)), (90, (-12, 0))])
def test_activity_of_one_sign_is_enough(field, degrees, bounds):
    system = ActiveNematic(field, 40)
    rule = DefectRule(system, pulled(field, MINUS, degrees), bounds=bounds)
    train(system, rule, 25)
    assert rule.misses().max() < 0.1
    assert bounds[0] <= system.protocol.min() < system.protocol.max() <= bounds[1]
    assert rule.report() == ""


def test_both_defects_go_opposite_ways(field):
    path = torch.stack([pulled(field, PLUS, 270), pulled(field, MINUS, 90)], 1)
    assert largest_misses(field, path, trials=20)[-1] <= 0.1


@pytest.mark.parametrize(
    ("steps", "options"),
    [
        (4, {"substeps": 100}),
        (80, {"substeps": 5}),
        (16, {"substeps": 50, "dt": 0.5}),
        (16, {"friction": 4.0}),
        (16, {"friction": 25.0}),
    ],
)
def test_the_defaults_hold_for_other_rows_and_materials(small, steps, options):
    system = ActiveNematic(small, steps, **options)
    rule = DefectRule(system, pulled(small, MINUS, 90, 2.0, steps))
    train(system, rule, 20)
    assert rule.misses().max() < 0.1


def test_a_wrapped_path_leads_across_the_edge(small):
    shifted = small.roll(-22, -2)
    path = pulled(shifted, MINUS, 270, 4.0, 16)
    assert path[-1, 1] < -1
    assert largest_misses(shifted, path % 48, trials=15)[-1] <= 0.1


def test_fields_serve_as_the_path_of_all_their_defects(field, arc):
    rule = DefectRule(ActiveNematic(field, 40), arc)
    torch.testing.assert_close(rule.target[-1], find_defects(arc[-1]).position)


def test_batch_members_learn_as_if_alone(small):
    paths = [pulled(small, MINUS, degrees, 2.0, 8) for degrees in (90, 200)]
    together = ActiveNematic(torch.stack([small, small]), 8)
    train(together, DefectRule(together, torch.stack(paths, 1).unsqueeze(2)), 4)
    for member, path in enumerate(paths):
        alone = ActiveNematic(small, 8)
        train(alone, DefectRule(alone, path), 4)
        torch.testing.assert_close(together.protocol[:, member], alone.protocol, atol=1e-3, rtol=0)


def test_rows_before_an_annihilation_learn_and_then_prevent_it():
    start = [(12.5, 20.5), (27.5, 20.5)]
    system = ActiveNematic(defect_pair((40, 40), *start), 24)
    rule = DefectRule(system, [start] * 25)
    gone = next(row for row, frame in enumerate(system()) if not len(find_defects(frame).charge))
    with pytest.warns(UserWarning, match=rf"annihilated .* \(row {gone}\)"):
        rule.step()
    assert system.protocol[0].any()
    assert not system.protocol[gone - 1 :].any()
    assert "annihilated" not in train(system, rule, 30).report
    assert rule.misses().max() < 0.25


def test_nucleation_halves_the_step_and_learning_recovers(small):
    system = ActiveNematic(small, 8)
    rule = DefectRule(system, pulled(small, MINUS, 90, 2.0, 8), lr=4.0)
    rule.step(system)
    first = system.protocol.detach().clone()
    assert max(len(find_defects(frame).charge) for frame in system()) > 2
    with pytest.warns(UserWarning, match="nucleated at"):
        rule.step()
    torch.testing.assert_close(system.protocol.detach(), first / 2)
    train(system, rule, 25)
    assert rule.misses().max() < 0.1


def test_a_path_far_too_fast_for_the_bounds_is_flagged_before_any_trial(small):
    with pytest.warns(UserWarning, match="faster than the activity bound can drive"):
        DefectRule(ActiveNematic(small, 4), pulled(small, MINUS, 90, 8.0, 4), bounds=(-1, 1))


@pytest.mark.parametrize(
    ("cells", "bounds", "message"),
    [(2.5, (-0.5, 0.5), "activity bound can drive"), (16.0, None, "any activity can drive")],
)
def test_the_report_says_when_a_path_is_too_fast(small, cells, bounds, message):
    system = ActiveNematic(small, 8)
    rule = DefectRule(system, pulled(small, MINUS, 90, cells, 8), bounds=bounds)
    assert message in train(system, rule, 20).report
    assert max(len(find_defects(frame).charge) for frame in system.trajectory) == 2


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ([(24, 4)] * 3, {}, r"no defect .* start \(24, 4\)"),
        ([(14, 31.5)] * 3, {}, r"no defect within 6 cells .* nearest, \(1\d\.\d, 24\.5\)"),
        ([(14, 24)] * 2, {}, r"expected \(3, 2\)"),
        ([(14, 24), (14, math.nan), (14, 24)], {}, "NaN or infinity in row 1"),
        ("north", {}, "not a rectangular array"),
        ([(14, 24)] * 3, {"width": 0}, "width is 0"),
        ([(14, 24)] * 3, {"charge": 1}, "charge is 1"),
    ],
)
def test_bad_input_is_named(small, path, options, message):
    with pytest.raises(ValueError, match=message):
        DefectRule(ActiveNematic(small, 2), path, **options)


def test_a_system_without_an_activity_field_is_refused():
    with pytest.raises(TypeError, match="steered by an activity"):
        DefectRule(Bead(2, 0.1, 0.1), [(1, 1)] * 3)
