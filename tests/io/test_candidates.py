"""Files of candidates: cut short, saved again by a spreadsheet, and merged."""

import csv
import io
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.geometry.space import base_of
from jaxcgw.pipeline.candidates import Job, Searched
from jaxcgw.pipeline.scope import Scope
from jaxcgw.pipeline.trials import Trials

RELEASED = Path(__file__).parents[1] / "released"
START, DAY = 1238166018.0, 86400.0
LENGTH = 1e5
"""Of a hertz with every spin-down from -1e-9 to 0, in radians of r.m.s. phase."""


def job(band=(50, 51), fdot=(-1e-9, 0), sky="all", ref_time=START, peaks=((0.3, 160.1), (0.6, 41.3))):
    """A list whose last intrinsic volume is in proportion to its ranges, so a union's is known exactly."""
    base = cgw.Source(band[0], 1.0, 2.0, spindown=fdot[:1], ref_time=ref_time)
    space = cgw.Space(base, sky=sky, f0=band, **({"fdot": fdot} if fdot[0] < fdot[1] else {}))
    trials = Trials((1.0, LENGTH * float(np.ptp(band)) * (float(np.ptp(fdot)) / 1e-9 or 1)), 4)
    found = tuple(
        cgw.Candidate(
            base.replace(f0=band[0] + place * (band[1] - band[0]), theta=math.pi / 3, phi=math.sqrt(2)),
            two_f,
            {"H1": two_f / 3, "L1": two_f / 2},
            float(trials.false_alarm(two_f)),
        )
        for place, two_f in peaks
    )
    jobs = (Job(trials.volumes, 10**6, Scope.of(space, base_of(space, None), band, None)),)
    searched = Searched(trials, START, DAY, None)
    return cgw.Candidates(found, (100, 1, 10**4), 0.85, 4, np.empty((0, 2)), searched, jobs)


def as_released(found, path):
    """Save with only the keys that release 2406252 wrote."""
    cgw.write_candidates(found, path)
    first, rest = path.read_text().split("\n", 1)
    opening, about = first.split(": ", 1)
    keys = "templates", "certified_ff", "degrees_of_freedom", "binary", "searched"
    path.write_text(f"{opening}: {json.dumps({key: json.loads(about)[key] for key in keys})}\n{rest}")
    return path


def merge(folder, *lists):
    paths = [folder / f"{index}.{('csv', 'json')[index % 2]}" for index in range(len(lists))]
    for found, path in zip(lists, paths, strict=True):
        cgw.write_candidates(found, path)
    return cgw.read_candidates(paths)


def length(found):
    return found._searched.trials.volumes[1] / LENGTH


def numbers(found):
    return [(one.source.f0, one.source.theta, *one[1:], one.line_robust) for one in found]


def read(text, path):
    path.write_text(text)
    return cgw.read_candidates(path)


def resaved(text, separator=",", digits=None, comma=False):
    """As a spreadsheet saves it. Cells of the first line that are numbers are rounded too."""

    def cell(value):
        try:
            return f"{float(value):.{digits}G}".replace(".", "," if comma else ".") if digits else value
        except ValueError:
            return value

    first, *rows = csv.reader(text.splitlines())
    rows = [first if comma else list(map(cell, first)), *(list(map(cell, row)) for row in rows)]
    width, out = max(map(len, rows)), io.StringIO()
    csv.writer(out, delimiter=separator).writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


LISTS = {
    "loud": lambda: job(peaks=((0.3, 170.1), (0.6, 160.1))),
    "faint": job,
    "bac750e": lambda: cgw.read_candidates(RELEASED / "bac750e/candidates.csv"),
    "2406252": lambda: cgw.read_candidates(RELEASED / "2406252/candidates.csv"),
}


def readable_cuts(text, ends, path):
    """What is read from the text cut at each of these places, unless it is refused as cut."""
    lists, refusals = {}, []
    for end in ends:
        try:
            lists[end] = read(text[:end], path)
        except ValueError as error:
            refusals.append(str(error))
    assert all("cut short" in one or "or its end" in one for one in refusals)
    return lists


@pytest.mark.parametrize("stride", [23, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "ending"), [*((name, "csv") for name in LISTS), ("bac750e", "json")])
def test_a_file_cut_at_any_byte_is_refused_or_read_whole(name, ending, stride, tmp_path):
    cgw.write_candidates(found := LISTS[name](), path := tmp_path / f"found.{ending}")
    text = path.read_text()
    rows = (at + step for at, letter in enumerate(text) if letter == "\n" for step in (0, 1))
    lists = readable_cuts(text, {*range(0, len(text), stride), *range(len(text))[-25:], *rows}, path)
    assert all(numbers(one) == numbers(found) for one in lists.values())
    assert {len(text) - 1, len(text)} <= lists.keys()


@pytest.mark.parametrize("name", ["loud", "faint", "bac750e"])
def test_a_released_file_cut_inside_its_last_number_is_refused(name, tmp_path):
    found, path = LISTS[name](), tmp_path / "found.csv"
    lines = as_released(found, path).read_text().splitlines()
    for rows in (1, 2):
        text = "\n".join(lines[: 2 + rows])
        lists = readable_cuts(text, range(text.rindex(","), len(text) + 1), path)
        assert len(text) in lists
        for one in lists.values():
            # A cut after the ninth digit cannot be told from another processor's rounding.
            assert one[-1].false_alarm == pytest.approx(found[rows - 1].false_alarm, 1e-9, 0)


def test_rows_may_be_sorted_and_deleted_on_purpose(tmp_path):
    cgw.write_candidates(found := job(), path := tmp_path / "found.csv")
    first, headings, loud, faint = path.read_text().splitlines(True)
    assert numbers(read(first + headings + faint + loud, path)) == numbers(found)
    with pytest.raises(ValueError, match='on purpose, change "rows": 2 to "rows": 1'):
        read(first + headings + loud, path)
    assert (
        numbers(read(first.replace('"rows": 2', '"rows": 1') + headings + loud, path)) == numbers(found)[:1]
    )
    with pytest.raises(ValueError, match="several tables"):
        read(2 * (first + headings + loud + faint), path)


EDITS = {
    "title": lambda text: "Run 7, two_f of all jobs,,\n\n" + text,
    "sep": lambda text: "sep=;\n" + resaved(text, ";"),
    "upper": lambda text: text.replace(line := text.splitlines()[1], line.upper()),
    "lower": lambda text: text.replace(line := text.splitlines()[1], line.lower()),
    "notes": lambda text: re.sub(r"(?m)^(\d.*)", r'"see\nlog",\1', text).replace("\nrank", "\nnote,rank"),
    "rounded": lambda text: resaved(text, digits=10),
    "rounded, no newline": lambda text: resaved(text, "\t", 10).rstrip(),
    "decimal commas": lambda text: resaved(text, ";", 10, comma=True),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["new", "old", "bac750e", "2406252"])
def test_a_spreadsheets_file_is_read(name, edit, tmp_path):
    cgw.write_candidates(job(), tmp_path / "new.csv")
    as_released(job(), tmp_path / "old.csv")
    path = tmp_path / f"{name}.csv" if name in ("new", "old") else RELEASED / name / "candidates.csv"
    found, again = cgw.read_candidates(path), read(EDITS[edit](path.read_text()), tmp_path / "again.csv")
    for one, other in zip(found, again, strict=True):
        # Ten digits are kept.
        assert other.detector_two_f == pytest.approx(one.detector_two_f, 1e-9)
        assert (other.source.f0, other.false_alarm) == pytest.approx(
            (one.source.f0, one.false_alarm), 1e-9, 0
        )
    assert numbers(cgw.read_candidates([path, tmp_path / "again.csv"])) == numbers(found)


NORTH, SOUTH = cgw.SkyBox(0, 1.5, 0, 2 * math.pi), cgw.SkyBox(1.5, math.pi, 0, 2 * math.pi)


@pytest.mark.parametrize(
    ("jobs", "expected"),
    [
        ([{}, {}], 1),
        ([{}, {"band": (51, 52)}], 2),
        ([{"band": (50, 50.25)}, {}, {"band": (50.25, 51)}], 1),
        ([{}, {"band": (50.5, 51.5)}, {"band": (50.75, 52)}], 2),
        ([{}, {"fdot": (-2e-9, -1e-9)}], 2),
        ([{}, {"band": (50.5, 51.5), "fdot": (-1.5e-9, -0.5e-9)}], 1.75),
        ([{}, {"fdot": (0, 0)}], 1),
        ([{"fdot": (0, 0)}, {"fdot": (-1e-9, -1e-9)}], 2),
        ([{"fdot": (0, 0)}, {"fdot": (0, 0), "ref_time": START + DAY}], 1),
        ([{"sky": NORTH}, {"sky": SOUTH}], 2),
        ([{"sky": NORTH}, {"sky": NORTH}], 1),
        ([{"sky": cgw.SkyDisc(1, 2, 0.1)}, {"sky": cgw.SkyDisc(1, 4, 0.1)}], 2),
        ([{"sky": cgw.SkyDisc(1, 2, 0.1), "band": (50, 52)}, {}], 2),
        ([{"sky": None}, {"sky": None}], 1),
        ([{"sky": None}, {"sky": NORTH}], 1),
        ([{"sky": None}, {"sky": SOUTH}], 2),
    ],
)
def test_each_trial_counts_once(jobs, expected, tmp_path):
    lists = [job(**one) for one in jobs]
    whole = merge(tmp_path, *lists)
    for found in (whole, merge(tmp_path, *lists[::-1]), merge(tmp_path, whole, lists[-1])):
        assert length(found) == pytest.approx(expected)
        # At this 2F the volume of no dimensions adds under 1e-4.
        assert found[0].false_alarm == pytest.approx(
            Trials((0, expected * LENGTH), 4).false_alarm(160.1), 1e-4, 0
        )
        assert len(found) == len(whole)


@pytest.mark.parametrize(
    "other", [{"sky": cgw.SkyDisc(1.5, 2, 0.3)}, {"sky": NORTH, "ref_time": START + DAY}]
)
def test_an_overlap_that_cannot_be_counted_is_warned_of(other, tmp_path):
    with pytest.warns(UserWarning, match="overlap.*false_alarm is too large"):
        assert length(merge(tmp_path, job(sky=NORTH), job(**other))) == pytest.approx(2)


def test_detectors_in_another_order_keep_their_values(tmp_path):
    high = job((51, 52))
    turned = [one._replace(detector_two_f=dict(reversed(one.detector_two_f.items()))) for one in high]
    for one in merge(tmp_path, merge(tmp_path, job(), replace(high, _found=tuple(turned)))):
        assert one.detector_two_f == {"H1": one.two_f / 3, "L1": one.two_f / 2}


def test_jobs_with_other_fixed_orbits_add(tmp_path):
    def in_orbit(asini):
        source = cgw.Source(50.0, 1.0, 2.0, ref_time=START, binary=cgw.Binary(asini, 7e4, START))
        scope = Scope.of(cgw.Space(source, f0=(50, 51), t_asc=(START, START + 9)), source, (50, 51), None)
        return replace(job(), _jobs=(job()._jobs[0]._replace(scope=scope),))

    assert length(merge(tmp_path, in_orbit(1.0), in_orbit(2.0), in_orbit(1.0))) == pytest.approx(2)


@pytest.mark.parametrize("release", ["bac750e", "2406252"])
def test_a_released_job_given_twice_counts_once(release):
    once, twice = (cgw.read_candidates(RELEASED / release / name) for name in ("*.csv", "candidates.*"))
    assert (numbers(twice), twice.templates) == (numbers(once), once.templates)


def test_released_jobs_add_and_their_evident_overlap_is_warned_of(tmp_path):
    low, high = (as_released(job((f, f + 1)), tmp_path / f"low{f}.csv") for f in (50, 51))
    both = cgw.read_candidates([low, high])
    assert (length(both), len(both)) == (2, 4)
    assert numbers(merge(tmp_path, both, cgw.read_candidates(high))) == numbers(both)
    for part in (cgw.read_candidates(as_released(job((50, 50.5)), tmp_path / "part.csv")), job((50, 50.5))):
        with pytest.warns(UserWarning, match="may overlap"):
            assert length(merge(tmp_path, cgw.read_candidates(low), part)) == 1.5


def test_jobs_that_record_no_trials_keep_their_own_false_alarms_and_say_so(tmp_path):
    low, high = (replace(job((f, f + 1)), _searched=None, _jobs=()) for f in (50, 51))
    with pytest.warns(UserWarning, match="only those of its own job"):
        both = merge(tmp_path, low, high, low)
    assert sorted(numbers(both)) == numbers(low) + numbers(high)
