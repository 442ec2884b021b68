import numpy as np
import pytest

from torchlocal.tables import InputError, Series, resample, stretch, unit_factor

RUN = np.linspace(0, 2, 201)


def measured(times, signal=lambda t: 3 * t + 1, **fields):
    return Series("measured.csv", signal(times), times, times[1] - times[0], **fields)


@pytest.mark.parametrize("rows", [21, 150, 201, 290, 333, 2001, 7777])
def test_a_ramp_is_exact_at_any_rate_up_to_its_ends(rows):
    assert resample(measured(np.linspace(0, 2, rows)), RUN).values == pytest.approx(3 * RUN + 1)


def test_the_same_times_leave_the_values_alone():
    series = measured(RUN, lambda t: np.sin(999 * t))
    assert np.array_equal(resample(series, RUN).values, series.values)


def test_a_hum_at_the_rate_of_the_run_does_not_alias():
    series = measured(np.linspace(-1, 3, 8001), lambda t: np.sin(t) + np.cos(200 * np.pi * t))
    result = resample(series, RUN)
    assert result.values == pytest.approx(np.sin(RUN), abs=1e-5)
    assert "before the run" in result.notes[1] and "Averaged" in result.notes[2]


def test_noise_falls_as_the_root_of_the_rate():
    noise = np.random.default_rng(0).normal(size=(5001, 2, 3))
    values = resample(measured(np.linspace(0, 2, 5001), lambda t: noise), RUN).values
    assert values.shape == (201, 2, 3) and values.std() == pytest.approx(1 / 5, rel=0.1)


def test_units_are_converted():
    series = measured(RUN * 1e3, lambda t: t, time_unit="ms", unit="nm")
    result = resample(series, RUN, time_unit="s", unit="µm")
    assert result.values == pytest.approx(RUN) and (result.unit, result.dt) == ("µm", 0.01)
    with pytest.raises(InputError, match="in nm, and those of the run in px"):
        resample(series, RUN, time_unit="s", unit="px")


def test_another_clock_starts_with_the_run():
    result = resample(measured(RUN + 500, lambda t: t - 500), RUN)
    assert result.values == pytest.approx(RUN) and "500, as the start" in result.notes[0]


def test_one_sample_short_is_held_and_reported():
    result = resample(measured(RUN[:-1]), RUN)
    assert result.values[-1] == pytest.approx(result.values[-2]) and "Held" in result.notes[0]


@pytest.mark.parametrize("times", [RUN[:-3], RUN / 1000, RUN * 1000])
def test_a_measurement_of_another_length_is_refused(times):
    with pytest.raises(InputError, match=r"measured\.csv: it lasts .* and the run 2;"):
        resample(measured(times), RUN)


def test_rows_without_times_must_match_the_run():
    assert np.array_equal(resample(Series("a", RUN), RUN).values, RUN)
    for series in Series("a", RUN[1:]), measured(np.arange(50.0), time_unit="frame"):
        with pytest.raises(InputError, match="--dt"):
            resample(series, RUN, time_unit="s")


def test_stretch_follows_time_or_else_distance():
    points = np.array([[0.0, 0], [0, 0], [3, 0]])
    assert stretch(Series("a", points, np.array([0.0, 2, 3])), 4)[:, 0].tolist() == [0, 0, 0, 3]
    assert stretch(Series("a", points), 4)[:, 0] == pytest.approx([0, 1, 2, 3])
    assert stretch(Series("a", points[:2]), 3).tolist() == [[0, 0]] * 3


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("msec", "Seconds", 1e-3),
        ("min", "s", 60),
        ("us", "μs", 1),
        ("m", "µm", 1e6),
        ("Å", "nanometres", 0.1),
        ("$\\mu$m", "mm", 1e-3),
        ("V", "V", 1),
        ("ms", "m", None),
        ("pixels", "µm", None),
    ],
)
def test_unit_factors(source, target, factor):
    assert unit_factor(source, target) == factor
