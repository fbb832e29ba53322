"""A search's candidates as CSV or JSON, laid out as docs/files.md describes."""

import csv
import io
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcgw.geometry.region import Patch
from jaxcgw.io.candidate_table import read_table
from jaxcgw.io.paths import Paths, find_files
from jaxcgw.model.binary import Binary
from jaxcgw.model.description import from_json, to_json
from jaxcgw.model.source import Source
from jaxcgw.pipeline.candidates import Candidate, Candidates, Job, Searched
from jaxcgw.pipeline.merging import merged
from jaxcgw.pipeline.recipe import Recipe
from jaxcgw.pipeline.scope import Scope
from jaxcgw.pipeline.trials import Trials
from jaxcgw.support.files import PathLike, atomic_write, file_format
from jaxcgw.support.text import read_lines

FORMAT = "jaxcgw candidates"
VERSION = 2

_OPTIONAL = ("background_false_alarm", "on_line")


def candidates_format(path: PathLike) -> str:
    """The format that a file's ending names."""
    return file_format(path, ("csv", "json"), "save candidates")


def describe_candidates(candidates: Candidates) -> dict[str, Any]:
    """The search and its candidates as plain data, in radians, seconds and hertz."""
    orbit, searched, whole = candidates[0].source.binary, candidates._searched, _version(candidates) > 1
    return {
        "templates": dict(zip(("sky", "fdot", "frequency"), candidates.templates, strict=True)),
        "certified_ff": candidates.certified_ff,
        "degrees_of_freedom": candidates.degrees_of_freedom,
        "binary": orbit and vars(orbit).copy(),
        "searched": searched and searched._replace(trials=searched.trials.volumes)._asdict(),
        "jobs": [_described_job(job) for job in candidates._jobs],
        "candidates": [_row(rank, candidate, whole) for rank, candidate in enumerate(candidates, 1)],
    }


def _described_job(job: Job) -> dict[str, Any]:
    size = {"trials": job.volumes, "templates": job.templates}
    if job.scope is None:
        return size | {"found": job.found}
    ranges, (axes, top, bottom, west, width), ref_time = job.scope
    sky = {"axes": axes.tolist(), "colatitude": (top, bottom), "west": west, "width": width}
    described = size | {"ranges": ranges, "sky": sky, "ref_time": ref_time}
    return (
        described if job.recipe is None else described | {"setup": json.loads(to_json(job.recipe._asdict()))}
    )


def _version(candidates: Candidates) -> int:
    """The earliest that holds them whole."""
    orbits = {to_json(one.source.binary) for one in candidates}
    source = candidates[0].source
    plain = len(source.spindown) == 1 and not source.modulations and source.ref_time is not None
    return 1 if plain and len(orbits) == 1 and candidates[0].line_robust is None else 2


def _row(rank: int, candidate: Candidate, whole: bool) -> dict[str, Any]:
    source, two_f, each, false_alarm = candidate
    row = {
        "rank": rank,
        "f0": source.f0,
        "fdot": (*source.spindown, 0.0)[0],
        **{name: float(getattr(source, name)) for name in ("ra", "dec", "theta", "phi")},
        "ref_time": source.ref_time,
        "two_f": two_f,
        **{f"two_f_{name}": value for name, value in each.items()},
        **{name: float(value) for name in _OPTIONAL if (value := getattr(candidate, name)) is not None},
        "false_alarm": false_alarm,
    }
    if not whole:
        return row
    row |= {} if candidate.line_robust is None else {"line_robust": candidate.line_robust}
    row |= {f"f{order}": rate for order, rate in enumerate(source.spindown[1:], 2)}
    return row | ({} if source.binary is None else vars(source.binary)) | {"source": to_json(source)}


def write_candidates(candidates: Candidates, path: PathLike) -> None:
    """Save what `search` returned, as CSV or JSON by the file's ending. No digit is lost.

    Args:
        candidates: What `search` or `read_candidates` returned.
        path: The file, ending in .csv or .json.

    Raises:
        ValueError: If the ending is neither, or the file cannot be written.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> cgw.write_candidates(cgw.search(data, 19.999, 20.001, keep=1), "candidates.json")
        >>> print(f"{cgw.read_candidates('candidates.json')[0].source.f0:.3f} Hz")
        20.000 Hz
    """
    if not isinstance(candidates, Candidates):
        raise ValueError(f"candidates must be what search returned, got {type(candidates).__name__}")
    about, version, text = describe_candidates(candidates), _version(candidates), io.StringIO()
    if candidates_format(path) == "json":
        print(json.dumps({"format": FORMAT, "version": version, **about}, indent=2), file=text)
    else:
        rows = about.pop("candidates")
        about |= {
            "detectors": list(candidates[0].detector_two_f),
            "last_false_alarm": (len(rows), candidates[-1].false_alarm),
            "rows": len(rows),
        }
        print(f"# {FORMAT}, version {version}: {json.dumps(about)}", file=text)
        table = csv.DictWriter(text, list(max(rows, key=len)), lineterminator="\n")
        table.writeheader()
        table.writerows(rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def read_candidates(paths: Paths) -> Candidates:
    """Read what `write_candidates` saved, and merge the files of jobs that shared one search.

    In a merged list a signal that two jobs found stands once, and `false_alarm` counts each trial of all the
    jobs once. It warns where the files do not tell how far the jobs overlap.

    Args:
        paths: A file, a glob, a folder, or a list of these.

    Returns:
        The candidates, loudest first. `loudest` is not saved, so it is empty.

    Raises:
        ValueError: If a file is not a list of candidates, is damaged or cut short, or is of another kind
            of search.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400, noise_asd=1e-23)
        >>> source = cgw.Source.from_equatorial(20.0, ra=1.0, dec=0.5, h0=1e-24, cosi=0.3)
        >>> data = cgw.simulate(source, obs)
        >>> found = cgw.search(data, 19.999, 20.001, keep=1)
        >>> cgw.write_candidates(found, "job-1.csv")
        >>> cgw.read_candidates("job-*.csv")[0].two_f == found[0].two_f
        True
    """
    files = find_files(paths, "candidate", (".csv", ".json"))
    return merged({str(path): _read(path) for path in files})


def _read(path: PathLike) -> Candidates:
    lines = read_lines(path)
    openings = (re.match(rf'\W*#\s*{FORMAT}"?[,;\t][ "]*version', line, re.IGNORECASE) for line in lines)
    top = next((at for at, opening in enumerate(openings) if opening), None)
    if top is None and f'"{FORMAT}"' not in "".join(lines):
        raise ValueError(
            f"{path} is not a file of candidates, or has lost its beginning or its end: "
            f'it lacks the name of the format, "{FORMAT}", and its version'
        )
    try:
        about = json.loads("\n".join(lines)) if top is None else _about(lines[top])
        if (version := int(about["version"])) <= VERSION:
            if top is not None:
                about["candidates"] = read_table(lines[top + 1 :], about)
            return _built(about)
    except KeyError as error:
        raise ValueError(f"{path} is a damaged file of candidates: it lacks {error}") from None
    except NameError as error:
        raise ValueError(f"{path} needs the Modulation class {error}; define it before reading") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is a damaged file of candidates: its JSON is cut short or mistyped ({error}); "
            "copy it or search again"
        ) from None
    except (TypeError, ValueError, IndexError, AttributeError, csv.Error) as error:
        raise ValueError(f"{path} is a damaged file of candidates: {error}") from None
    raise ValueError(
        f"{path} has version {version} of the format, and this jaxcgw reads up to {VERSION}; upgrade it"
    )


def _about(line: str) -> dict[str, Any]:
    """The version and the other keys, from the line that opens a CSV file."""
    version, _, keys = re.split("(?i)version", _unquoted(line), maxsplit=1)[1].partition(":")
    return json.JSONDecoder().raw_decode(keys.strip())[0] | {"version": version}


def _unquoted(line: str) -> str:
    """A spreadsheet cuts the first line into cells at its commas, and doubles the quotes in them."""
    if '""' not in line:
        return line
    separator = re.search(r'candidates"?([;\t])', line)
    return ",".join(next(csv.reader([line], delimiter=separator[1] if separator else ",")))


def _built(about: Mapping[str, Any]) -> Candidates:
    freedom, orbit = int(about["degrees_of_freedom"]), about["binary"] and Binary(**about["binary"])
    if searched := about.get("searched"):
        searched = Searched(**searched | {"trials": Trials(tuple(searched["trials"]), freedom)})
    found = tuple(_candidate(row, orbit) for row in about["candidates"])
    if not found:
        raise ValueError("it holds no candidate")
    sky, fdot, frequency = (int(about["templates"][name]) for name in ("sky", "fdot", "frequency"))
    least, jobs = float(about["certified_ff"]), tuple(map(_job, about.get("jobs", ())))
    return Candidates(found, (sky, fdot, frequency), least, freedom, np.empty((0, 2)), searched, jobs)


def _job(job: Mapping[str, Any]) -> Job:
    size = tuple(map(float, job["trials"])), int(job["templates"])
    if "ranges" not in job:
        return Job(*size, None, tuple((float(f0), float(two_f)) for f0, two_f in job["found"]))
    sky, ranges = job["sky"], {name: (float(low), float(high)) for name, (low, high) in job["ranges"].items()}
    top, bottom = map(float, sky["colatitude"])
    patch = Patch(np.array(sky["axes"], float), top, bottom, float(sky["west"]), float(sky["width"]))
    scope = Scope({"f0": ranges["f0"]} | ranges, patch, float(job["ref_time"]))
    return Job(*size, scope, recipe=_recipe(job["setup"]) if "setup" in job else None)


def _recipe(setup: Mapping[str, Any]) -> Recipe:
    length, segments, (within, summed) = setup["coherence_time"], setup["segments"], setup["mismatch"]
    return Recipe(
        length and float(length),
        segments and np.array(segments, float).reshape(-1, 2),
        {name: np.array(rows, float).reshape(-1, 2) for name, rows in setup["lines"].items()},
        (float(within), float(summed)),
        tuple(map(float, setup["thresholds"])),
        float(setup["weakest"]),
    )


def _candidate(row: Mapping[str, Any], orbit: Binary | None) -> Candidate:
    if "source" in row:
        source = from_json(row["source"])
    else:
        f0, theta, phi, fdot, ref_time = (
            float(row[name]) for name in ("f0", "theta", "phi", "fdot", "ref_time")
        )
        source = Source(f0, theta, phi, spindown=(fdot,), ref_time=ref_time, binary=orbit)
    each = {name.removeprefix("two_f_"): float(row[name]) for name in row if name.startswith("two_f_")}
    candidate = Candidate(source, float(row["two_f"]), each, float(row["false_alarm"]))
    extras = {name: float(row[name]) for name in ("line_robust", *_OPTIONAL) if row.get(name, "") != ""}
    return candidate._with(**extras | ({"on_line": bool(extras["on_line"])} if "on_line" in extras else {}))
