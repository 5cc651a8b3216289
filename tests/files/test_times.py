"""Durations, dates and logs."""

import datetime
from math import inf

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import altjax as aj

DATES = {"start": "a", "end": "b", "time_unit": "h"}
HOURS = [datetime.timedelta(hours=1.5), datetime.timedelta(hours=48)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time|1:30|48:00", {"time_unit": "h"}),
        ("time|0 days 01:30:00|2 days, 0:00:00", {"time_unit": "hours"}),
        ("time|90 min|2 d", {"time_unit": "h"}),
        ("a,b|2024-02-28 23:00,2024-02-29T00:30|2024-02-28,2024-03-01", DATES),
        ("a;b|13.01.2024 8:00;13.01.2024 9:30|01.02.2024;03.02.2024", DATES),
        ("a,b|1/13/2024 11:00 AM,1/13/2024 12:30 PM|2/1/2024,2/3/2024", DATES),
        ('a,b|5-Jan-24,5 Jan 2024 1:30|"Jan 5, 2024",7 January 2024', DATES),
        (
            "a,b|2024-03-31T01:00+01:00,2024-03-31T03:30+02:00|2024-01-01T00:00Z,2024-01-03T00:00Z",
            DATES,
        ),
        ("b|2024-01-01 01:30|2024-01-03", DATES | {"start": "2024-01-01"}),
    ],
)
def test_elapsed_time(opened, text, options):
    assert opened(text, **options) == ([(1.5, 1.5, 1), (48, 48, 1)], "")


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time|410:30", {}, "duration.*time_unit="),
        ("time|2024-01-05", {"time_unit": "h"}, "start=, end="),
        ("time|1:30|7", {"time_unit": "h"}, "row 3"),
        ("time|90 min|2 h", {}, "one unit in all"),
        ("time|1", {"time_unit": "month"}, "time_unit must be"),
        ("a,b|2024-01-05,2024-01-06", DATES | {"time_unit": None}, "time_unit="),
        ("a,b|01/02/2024,03/02/2024", DATES, "day and month could swap"),
        ("a,b|13/01/2024,01/14/2024", DATES, "day and month could swap"),
        ("a,b|25/01/24,26/01/24", DATES, "whole year"),
        ("a,b|45000,45010", DATES, "must be a date"),
        ("a,b|2024-01-05,2024-01-04", DATES, "-24 in row 2"),
        ("a,b|2024-01-05T00:00Z,2024-01-06", DATES, "time zone"),
        ("a,b|2024-02-30,2024-03-06", DATES, "no date"),
    ],
)
def test_unclear_times(opened, text, options, words):
    with pytest.raises(aj.InputError, match=words):
        opened(text, **options)


@given(
    st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2060, 1, 1)),
    st.integers(1, 10**9),
)
def test_any_two_dates(opened, start, seconds):
    end = start + datetime.timedelta(seconds=seconds)
    assert (
        opened(f"a,b|{start},{end.isoformat()}", **DATES | {"time_unit": "s"})[0][0][0] == seconds
    )


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        np.array(HOURS, "m8[s]"),
        list(np.array(HOURS, "m8[m]")),
        pd.Series(HOURS),
        pl.Series(HOURS),
    ],
    ids=["python", "numpy", "scalars", "pandas", "polars"],
)
def test_durations_are_never_plain_numbers(times):
    for build in aj.LifeData, aj.Inspections, lambda own: aj.LifeData.from_frame({"time": own}):
        with pytest.raises(aj.InputError, match="time_unit="):
            build(times)
    assert aj.LifeData.from_frame({"time": times}, time_unit="h").time.tolist() == [1.5, 48]


def test_dates_in_frames_count_the_hour_that_the_clocks_skip():
    dates = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("Europe/Paris")
    frame = pd.DataFrame({"a": dates[:1], "b": dates[1:]})
    assert aj.LifeData.from_frame(frame, **DATES).time.tolist() == [2]
    plain = pl.DataFrame(
        {"a": [datetime.date(2024, 1, 1)], "b": [datetime.datetime(2024, 1, 1, 5)]}
    )
    assert aj.LifeData.from_frame(plain, **DATES).time.tolist() == [5]


def test_masked_values_are_never_plain_numbers():
    masked = np.ma.masked_values([1.0, 0.0], 0.0)
    for build in (
        lambda: aj.LifeData([1, 2], stress=masked),
        lambda: aj.LifeData([1, 2], failed=masked),
        lambda: aj.LifeData([1, 2], count=list(masked)),
        lambda: aj.sweep(abs, masked),
    ):
        with pytest.raises(aj.InputError, match="masked"):
            build()
    data = aj.LifeData.from_frame({"lower": [0.5, 3], "upper": masked})
    assert data.upper.tolist() == [1, inf]


@pytest.fixture
def log(tmp_path):
    def log(text, **options):
        (path := tmp_path / "log.csv").write_text(text.replace("|", "\n"))
        return aj.read_profile(path, **options)

    return log


def test_a_chamber_s_log(log):
    profile = log("time,stress|0,20|1,80|2,80|3,80|3,100|4,100")
    assert (profile.times.tolist(), profile.levels.tolist()) == (
        [0, 1, 3, 3, 4],
        [20, 80, 80, 100, 100],
    )
    text = "At;Oven;RH|2024-01-05 08:00;20 C;50%|2024-01-05 10:00;80,5 C;85%"
    options = {"time": "At", "stress": {"t": "Oven", "rh": "RH"}, "time_unit": "h"}
    assert log(text, **options).times.tolist() == [0, 2]
    late = log(text, **options, start="2024-01-05 09:00")
    assert_allclose([late.times, late.levels["t"]], [[0, 1], [50.25, 80.5]])
    with pytest.warns(UserWarning, match="begins at time 2"):
        assert log("time,stress|2,20|3,30").stress(1.0) == 20
    assert len(log("time,stress|" + "|".join(f"{i},{i % 7}" for i in range(5000))).times) == 5000


@pytest.mark.parametrize(
    ("rows", "words"), [("0,1|2,1|1,1", "row 4.*earlier"), ("0,1|1,", "lacks")]
)
def test_a_broken_log(log, rows, words):
    with pytest.raises(aj.InputError, match=words):
        log("time,stress|" + rows)
