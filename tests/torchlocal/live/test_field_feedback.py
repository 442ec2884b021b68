"""Live feedback on materials that never do the same twice, written here in NumPy."""

import copy

import numpy as np
import pytest
import torch
from scipy import ndimage

from systems import BlackBox, Sheet
from torchlocal import FieldRule, optimizer_for, train

STEPS, SIDE = 60, 20
X = np.linspace(-1, 1, SIDE)
PICTURE = 0.2 + np.exp(-6 * (X**2 + (X[:, None] - 0.2) ** 2))


def play(trial, rng, gain=1.0, see=lambda y: y, optics=np.flipud, rows=STEPS):
    """An unstable film, kicked at random. Returns the true movie and the lights."""

    def ripples(size):
        return 5 * size * ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5)

    movie, lights = [ripples(0.2)], []
    for _ in range(rows):
        y = movie[-1]
        lights.append(trial.act(see(y + 0.01 * rng.normal(size=y.shape))))
        change = 0.15 * ndimage.laplace(y) + 0.05 * (y - y**3) + 0.2 * gain * optics(lights[-1])
        movie.append(y + change + ripples(0.01))
    trial.finish(see(movie[-1]))
    return np.array(movie), np.array(lights)


def taught(target=PICTURE, controls=(SIDE, SIDE), trials=4, bench=None, **options):
    box = BlackBox(STEPS, 1.0, controls, target.shape)
    rule, rng = FieldRule(box, target, **{"bounds": (-2, 2)} | options), np.random.default_rng(0)
    played = []
    for _ in range(trials):
        played.append(play(rule.live(), rng, **bench or {}))
        rule.step()
    return rule, played


def miss(movie, target=PICTURE):
    return np.sqrt(np.nanmean((movie[-20:] - target) ** 2))


@pytest.fixture(scope="module")
def learned():
    return taught()


@pytest.fixture
def rule(learned):
    return copy.deepcopy(learned[0])


def test_one_probe_is_enough_to_hold_an_unstable_film(learned):
    rule, ((probe, _), *held) = learned
    assert miss(probe) > 0.3 and max(miss(movie) for movie, _ in held) < 0.05
    assert miss(held[-1][0]) < 0.025
    assert rule.registration[0, 0].tolist() == pytest.approx([SIDE - 1, 0], abs=0.3)


def test_the_protocol_takes_over_what_repeats(rule):
    needed = -np.flipud(0.15 * ndimage.laplace(PICTURE) + 0.05 * (PICTURE - PICTURE**3)) / 0.2
    assert np.std(rule.system.protocol[40].detach().numpy() - needed) < 0.35 * needed.std()


def test_a_bump_in_one_corner_changes_the_light_only_there(rule):
    bump, lights = np.pad(np.full((2, 2), 0.1), ((2, 16), (16, 2))), []
    for frame in (PICTURE, PICTURE + bump):
        trial = rule.live()
        lights.append([trial.act(one) for one in (PICTURE, PICTURE, frame, frame)][2:])
    change = np.diff(lights, axis=0)[0] ** 2
    assert change[:, -7:, -7:].sum() > 0.99 * change.sum() > 0


def test_every_image_keeps_to_the_limits():
    _, played = taught(bounds=(-0.3, 1), max_step=0.4, max_rate=0.15)
    lights = np.array([one for _, one in played], float)
    assert lights.min() >= -0.3 and lights.max() <= 1
    assert abs(np.diff(lights, axis=0, prepend=0)).max() <= 0.4
    assert 0.14 < abs(np.diff(lights, axis=1, prepend=0)).max() <= 0.15


def test_unequal_grids_channels_free_regions_and_lost_frames():
    def see(y):
        lost = rng.random() < 0.05
        return None if lost else np.stack([y, 3 * y + y**2 / 4]).repeat(2, 1).repeat(2, 2)

    rng, wanted = np.random.default_rng(1), np.where(X > 0.7, np.nan, PICTURE)
    target = np.stack([wanted, 3 * wanted + wanted**2 / 4]).repeat(2, 1).repeat(2, 2)
    bench = {"see": see, "optics": lambda light: ndimage.zoom(light, SIDE / 16, order=1)}
    _, played = taught(target, (16, 16), 3, bench)
    assert miss(played[-1][0], wanted) < 0.04


@pytest.mark.parametrize("gain", [6, -1])
def test_a_loop_that_rings_or_runs_away_backs_off(rule, gain):
    with pytest.warns(UserWarning, match="began to ring"):
        play(rule.live(), np.random.default_rng(1), gain)
    assert rule.verdict == "ringing"


def test_a_picture_is_held_past_the_last_row(rule):
    trial = rule.live()
    movie, _ = play(trial, np.random.default_rng(1), rows=5 * STEPS)
    assert miss(movie) < 0.025 and len(trial.played) == len(rule.trial) - 1 == STEPS
    rule.step()


def test_a_sheet_goes_from_blind_to_live():
    sheet = Sheet((SIDE, SIDE), 40, tau=8, kicks=0.02, scatter=0.1)
    rule = optimizer_for(sheet, PICTURE, bounds=(-6, 6))
    train(sheet, rule, 5)
    blind = miss(sheet().numpy())
    train(sheet, rule, 3, live=True)
    assert rule.feedback > 0 and miss(sheet.trajectory.numpy()) < 0.8 * blind


def test_a_sheet_row_by_row_is_the_sheet():
    sheet = Sheet((6, 8), 5, drift=(0.3, 0), turn=0.2)
    light, rows = torch.rand(5, 6, 8), [sheet.first_row()]
    for image in light:
        rows.append(sheet.next_row(rows[-1], image))
    torch.testing.assert_close(torch.stack(rows), sheet.simulate(light), atol=2e-3, rtol=0)


def test_a_camera_without_noise_gets_no_chequerboard_of_light():
    torch.manual_seed(3)
    optics = {"turn": 0.1, "zoom": 1.2, "blur": 0.6, "kicks": 0.012, "scatter": 0.05}
    sheet = Sheet((48, 48), 48, 1.0, (40, 40), tau=8, diffusion=0.1, **optics)
    rule = optimizer_for(sheet, torch.full((49, 48, 48), 0.2), bounds=(0, 1))
    train(sheet, rule, 1, live=True, progress=False)
    assert (rule.trial - 0.2)[24:].square().mean().sqrt() < 0.02


def test_a_camera_that_stays_dark_switches_the_feedback_off(rule):
    frames = iter(range(STEPS + 1))
    with pytest.warns(UserWarning, match="switched off"):
        lights = play(
            rule.live(), np.random.default_rng(1), see=lambda y: y if next(frames) < 9 else None
        )[1]
    assert np.allclose(lights[25:], rule.system.protocol[25:].detach(), atol=1e-6)
    rule.step()
    assert rule.memory["feedback"].material is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [0, 1])
def test_a_shift_of_one_pixel_is_not_rounded_away(shift, seed):
    """Waves ring under a law that is a pixel off."""
    torch.manual_seed(seed)
    sheet = Sheet((32, 32), STEPS, diffusion=0.6, shift=(0, shift), blur=1.0, kicks=0.01)
    rule = FieldRule(sheet, torch.full((32, 32), 0.3), bounds=(-1, 1))
    train(sheet, rule, 1, live=True)
    assert (rule.registration[16, 16] - torch.tensor([16, 16 + shift])).abs().max() < 0.4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_feedback_is_given_up_after_two_models_have_failed():
    rule, _ = taught(trials=1)
    rng, lights = np.random.default_rng(1), []
    for gain in (-1, 1, -1, 1, 1):  # each probe shows the opposite of what the loop then meets
        lights.append(play(rule.live(), rng, gain)[1])
        rule.step()
    assert lights[2].any() and not lights[3].any() and not lights[4].any()
    assert "does not hold" in rule.memory["proposal"].failure
