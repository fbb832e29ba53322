import math
from argparse import ArgumentTypeError
from datetime import datetime

import erfa
import pytest

from jaxcgw.cli import values

DEGREE = math.pi / 180


@pytest.mark.parametrize(
    ("read", "spellings", "expected"),
    [
        (
            values.duration,
            ["129600", "1.296e5", "129600s", "2160min", "36H", "1.5 days", "1d12h", "1d 720m"],
            129_600,
        ),
        (values.duration, ["1y", "1yr", "365.25d", "52w1.25d"], 31_557_600),
        (values.frequency, ["1200", "1.2e3", "1200Hz", "1.2 kHz"], 1200),
        (values.count, ["1000000", "1e6", "1_000_000"], 1e6),
        (values.number, ["-1e-9", "\u22121E-9", " -.1e-8 "], -1e-9),
        (values.angle, ["0.5", "+.5", "0.5rad", "5e-1 radians"], 0.5),
        (
            values.angle,
            ["-0.5deg", "-0.5\u00b0", "-30arcmin", "-00:30:00", "\u22120:30", "-0d30m", "-0\u00b0 30' 0\""],
            -DEGREE / 2,
        ),
        (values.angle, ["22:00:36", "+22d00m36.0s", "22.01d", "22:0.6"], 22.01 * DEGREE),
        (
            values.right_ascension,
            ["05:30:00", "5:30", "5h30m", "05h 30m 00s", "5.5h", "82.5deg", "82d30m"],
            82.5 * DEGREE,
        ),
        (
            values.gps_time,
            ["1238166018", "2019-04-01T15:00:00", "2019-04-01 15:00 UTC", "2019-04-01t15:00z"],
            1238166018,
        ),
        (values.gps_time, ["1167264018", "2017-01-01", "2016-12-31T19:00-05:00"], 1167264018),
        (values.gps_time, ["2016-12-31T23:59:60.5", "2017-01-01T00:59:60.5+01:00"], 1167264017.5),
        (values.gps_time, ["1980-01-06"], 0),
    ],
)
def test_values_as_people_type_them(read, spellings, expected):
    assert [read(text) for text in spellings] == pytest.approx([expected] * len(spellings), rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("read", "spellings", "message"),
    [
        (
            values.duration,
            ["", "0", "-1d", "1month", "d", "1d12", "nan", "1e999", "1,5d", "1:30"],
            "positive duration",
        ),
        (values.frequency, ["", "nan", "100mHz", "1,000"], "in hertz"),
        (values.count, ["0", "-3", "2.5", "1e999", "many"], "whole number"),
        (values.number, ["nan", "inf", "1e999", "0,97"], "finite number"),
        (values.angle, ["", "nan", "30grad", "--1", "1:2:3:4", "1.5:30", "1e999deg"], "expected an angle"),
        (values.angle, ["30", "-45"], r"in radians.*write -?\d+deg"),
        (values.angle, ["6.38"], "write 6.38deg or 6.38rad"),
        (values.right_ascension, ["12.5"], "write 12.5deg, 12.5h or 12.5rad"),
        (values.right_ascension, ["5:60", "5:00:60"], "below 60"),
        (values.gps_time, ["01/02/2019", "2019-02-30", "today", "nan"], "GPS seconds or a date"),
        (
            values.gps_time,
            ["1980-01-05", "0001-01-01T00:00+10:00", "9999-12-31T23:59-10:00"],
            "begins on 1980-01-06",
        ),
        (values.gps_time, ["2018-12-31T23:59:60"], "no leap second"),
    ],
)
def test_bad_values_say_what_is_expected(read, spellings, message):
    for text in spellings:
        with pytest.raises(ArgumentTypeError, match=message):
            read(text)


def test_dates_agree_with_lalsuite_about_every_leap_second(rng):
    lal = pytest.importorskip("lal")
    leaps = [
        lal.UTCToGPS(datetime(year, month, 1).timetuple())
        for year, month, _ in erfa.leap_seconds.get()
        if year > 1980
    ]
    assert len(leaps) >= 18
    for gps in [leap + step for leap in leaps for step in (-2, -1, 0, 1)] + rng.integers(
        2 * 10**9, size=50
    ).tolist():
        text = "{:04}-{:02}-{:02} {:02}:{:02}:{:02} UTC".format(*lal.GPSToUTC(gps)[:6])
        assert (values.date_text(gps), values.gps_time(text)) == (text, gps)


def test_durations_are_written_as_they_can_be_read():
    texts = {0.5: "0.5 s", 1800: "30 min", 43_200: "12 h", 31_557_600: "365.25 d"}
    assert all(values.duration_text(s) == text and values.duration(text) == s for s, text in texts.items())


@pytest.mark.parametrize(("typed", "name"), [(" a.npz", " a.npz"), (" -1.npz", "-1.npz")])
def test_a_file_name_loses_only_the_space_that_hid_it_from_argparse(typed, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).touch()
    assert str(values.input_file(typed)) == str(values.output_file(typed)) == name
