"""Segments as gwpy's objects, and in the files of LALSuite and segwizard."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.support.segments import read_segments
from tests.io.strain_files import START, white


class Time:
    """Like `LIGOTimeGPS`, it is no number to NumPy but converts to one."""

    def __init__(self, seconds):
        self.seconds = seconds

    def __float__(self):
        return float(START + self.seconds)


PAIRS = [(Time(-math.inf), Time(8.5)), (Time(10.25), START + 19), (Time(24), Time(math.inf))]


@pytest.mark.parametrize("segments", [PAIRS, SimpleNamespace(active=PAIRS, known=[(Time(0), Time(32))])])
def test_gwpys_lists_and_flags(rng, segments):
    circular = cgw.Observation.circular(32, alpha=1, beta0=0, gamma=0, start=START, segments=segments)
    real = cgw.Observation.from_gps("H1", START, 32, motion="circular", segments=segments)
    for obs in (circular, real, real.replace(segments=segments)):
        assert (obs.segments - START).tolist() == [[0, 8.5], [10.25, 19], [24, 32]]
    strain = cgw.Strain("H1", START, 256, white(rng, 32, 256))
    (sfts,) = cgw.make_sfts(strain, 50, 60, sft_duration=8, segments=segments, progress=False)
    assert (sfts.epoch - START + sfts.offsets).tolist() == [0, 10.25, 24]


@pytest.mark.parametrize(
    ("segments", "message"),
    [
        (SimpleNamespace(active=[]), "segments is empty"),
        ([(Time(9), Time(0))], "runs backwards"),
        ([(Time(0), None)], "must be finite"),
        ([(Time(0), Time(1)), (Time(2),)], "must be a real number"),
        ({"H1": PAIRS}, "must be a real number"),
    ],
)
def test_bad_segments(segments, message):
    with pytest.raises(ValueError, match=message):
        cgw.Observation.circular(32, alpha=1, beta0=0, gamma=0, segments=segments)


@pytest.mark.parametrize("origin", [1_000_000_000, 0])
@pytest.mark.parametrize(
    "form",
    [
        "{a} {b}\n{c} {d}",
        "{a} {b} 2.0000 4\n{c} {d} 25.5000 51",
        "% startGPS endGPS duration[h] NumSFTs\n{a} {b} 2 4\n{c} {d} 26 51",
        "start t1 duration[h] NumSFTs\n{a} {b} 2 4\n{c} {d} 25.5 51",
        "{a} {b} 4\n{c} {d} 51",
        "0 {a} {b} 7200\n1 {c} {d} 91800",
        "# seg\tstart\tstop\tduration\n1\t{a}\t{b}\t7200\n2\t{c}\t{d}\t91800",
    ],
)
def test_lalsuites_and_segwizards_lists(save, origin, form):
    a, b, c, d = origin + np.array([0, 7200, 9000, 100_800])
    assert read_segments(save(form.format(a=a, b=b, c=c, d=d))).tolist() == [[a, b], [c, d]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1000000500 1e9 500", "line 1: a segment must be"),
        ("1 1e9 500", "line 1: a segment must be"),
        ("1e9 1000007200 2 4\n1000009000 1000008000 2 4", "line 2: a segment must be"),
        ("1e9 1000007200 2 4\n1 1000009000 1000009500 500", "line 2: the rows must all be of one form"),
        ("start,duration [h]\n1e9,2", "GPS begin and end are needed"),
    ],
)
def test_lists_that_would_be_misread(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_segments(save(text))


@pytest.mark.parametrize("name", ["a.xml", "a.xml.gz", "a.json", "a.hdf5"])
def test_gwpys_other_formats_get_a_hint(tmp_path, name):
    (tmp_path / name).write_text("<LIGO_LW>")
    with pytest.raises(ValueError, match=rf"{name}: .*DataQualityFlag\.read"):
        read_segments(tmp_path / name)


def test_a_real_list(outside_data, tmp_path):
    rows = np.loadtxt(path := outside_data / "segments" / "S5R1_H1_EatH_segs.txt")
    np.testing.assert_array_equal(read_segments(path), rows)
    np.savetxt(tmp_path / "a.txt", np.c_[rows, np.diff(rows) / 3600, np.diff(rows) // 1800], "%d %d %.4f %d")
    np.testing.assert_array_equal(read_segments(tmp_path / "a.txt"), rows)
