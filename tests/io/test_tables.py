"""Tables of numbers, and the noise curves and heterodyned series that are read from them."""

import gzip

import numpy as np
import pytest

from jaxcgw.io.asd import read_asd
from jaxcgw.io.heterodyned import read_heterodyned
from jaxcgw.model.source import Source
from jaxcgw.support.segments import read_segments
from jaxcgw.support.table import read_table

SOURCE = Source(100.0, 1.0, 2.0)
ROWS = [[10.5, 2e-22], [20, np.inf], [1500, 4.5e-24]]


@pytest.mark.parametrize(
    "text",
    [
        "10.5 2e-22\n20 inf\n1500 4.5e-24",
        "  10.5\t\t2D-22  # low\n\n% note\n20.\tInfinity\n+1.5E3 \t 4.5d-24\n\x1a",
        "Run 3 of 2019\n\nf, ASD\n-----,---\n10.5, 2e-22,\n,,\n20, Inf,\n1500, 4.5e-24,\n",
        'sep=,\n"# a note, with a comma",\n"f","ASD"\n"10.5","2e-22"\n"20","inf"\n"1,500.0","4.5e-24"\n',
        '"10,5","2e-22"\n20,inf\n1500,"4,5e-24"\n',
        "f;ASD\n10,5;2E\u221222\n20;\u221e\n1.500,0;4,5E-24\n",
        "10,5 2e-22\n20 inf\n1500 4,5e-24\n",
        "10,5\t2e-22\n20\tinf\n1\u00a0500\t4,5e-24\n",
        "| f | ASD |\n|---|---|\n| 10.5 | 2e-22 |\n| 20 | inf |\n| 1500 | 4.5e-24 |\n",
        "name,f,ASD,note\nlow one,10.5,2e-22,fine\nJ0534+22,20,inf\nhigh,1500,4.5e-24,\n",
        "```\n10,5;2e-22\n\uff12\uff10;inf\n1500;4.5e-24\n```\n",
        "10.5 2e-022\n20 1.#INF00e+000\n1500 4.5e-024\n",
        "f ASD\n10.5 2e-22\nf ASD\n20 inf\n1500 4.5e-24\n",
    ],
)
def test_tables_as_people_write_them(save, text):
    np.testing.assert_array_equal(read_table(save(text)).values, ROWS)


def test_any_mix_of_encoding_ending_and_separator(save, rng):
    for _ in range(150):
        values = rng.normal(size=(rng.integers(1, 6), rng.integers(2, 5))) * 10.0 ** rng.integers(-30, 10)
        separator, quote = rng.choice([" ", "   ", "\t", ",", ", ", ";"]), rng.choice(["", '"'])
        point = rng.choice([".", ","]) if quote or "," not in separator else "."
        rows = [[f"{value:.17g}".replace(".", point) for value in row] for row in values]
        names = tuple("abcd"[: values.shape[1]])
        lines = [separator.join(quote + cell + quote for cell in row) for row in (names, *rows)]
        text = rng.choice(["\n", "\r\n", "\r"]).join(["# mesur\u00e9 \u00e0 20\u00b0C", "", *lines, ""])
        raw = text.encode(
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp850"])
        )
        table = read_table(save(gzip.compress(raw) if rng.random() < 0.3 else raw))
        np.testing.assert_array_equal(table.values, values)
        assert (table.names, table.lines.tolist()) == (names, list(range(4, 4 + len(values))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found no table"),
        ("# only\nwords here\n", "found no table"),
        ("1\n2\n", "line 1: expected at least 2 numbers"),
        ("1 2\n3\n5 6\n", "line 2: expected 2 columns"),
        ("1 2\n3 4 5\n5 6\n", "line 2: expected 2 columns"),
        ("1\n3 4\n5 6\n", "line 1: expected 2 columns"),
        ("1 2x\n3 4\n5 6\n", "line 1: '2x' is not a number"),
        ("f h\nl0 2\n3 4\n5 6\n", "line 2: 'l0' is not a number"),
        ("1,2\n,4\n5,6\n", "line 2: a value is missing"),
        ("1,2\n#N/A,4\n5,6\n", "line 2: '#N/A' is not a number"),
        ("1 2\n\n3 nan\n", "line 3: a value is NaN"),
        ("1 2\n3 4\nthe end\n", "line 3: 'the' is not a number"),
        ("1;2\n1,234;5\n", "line 2: '1,234' could be thousands or decimals"),
        ("1,5;2\n1.234;5\n", "line 2: '1.234' could be thousands or decimals"),
        (b"PK\3\4\0\0\1\2", "not a text file"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged or truncated"),
    ],
)
def test_faults_name_their_line(save, text, message):
    with pytest.raises(ValueError, match=f"table.txt.*{message}"):
        read_table(save(text))


def test_one_spoilt_cell_is_always_found(save, rng):
    for _ in range(100):
        cells = rng.uniform(1, 9, (6, 3)).round(4).astype(str)
        row = rng.integers(6)
        cells[row, rng.integers(3)] = rng.choice(["", "?", "n/a", "1.2.3", "1e", "--4", "5x"])
        separator = rng.choice([" ", ",", ";", "\t"])
        with pytest.raises(ValueError, match=f"line {row + 1}:"):
            read_table(save("\n".join(map(separator.join, cells))))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="none"):
        read_table(tmp_path / "none")
    with pytest.raises(ValueError, match="is a folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("10 3e-22\n20 inf\n40 2e-23\n", {}),
        ("40 2e-23\n0 nan\n10 3e-22\n20 inf\n10 3e-22\n", {}),
        ("0 0\n5 0\n10 3e-22\n20 1.797e308\n40 2e-23\n80 0\n", {}),
        ("f psd\n10 9e-44\n20 inf\n40 4e-46\n", {"kind": "psd"}),
        ("ASD [1/sqrt(Hz)],Frequency [Hz]\n3e-22,10\ninf,20\n2e-23,40\n", {}),
        ("# f (Hz)  PSD  ASD\n10 9e-44 3e-22\n20 inf inf\n40 4e-46 2e-23\n", {}),
        ("# Hanford, tuned for high frequency\n10 3e-22\n20 inf\n40 2e-23\n", {}),
        (",freq,asd\n0,10,3e-22\n1,20,inf\n2,40,2e-23\n", {}),
        ("10 1 3e-22\n20 1 inf\n40 1 2e-23\n", {"column": 2}),
    ],
)
def test_noise_tables(save, text, options):
    curve = read_asd(save(text), **options)
    assert (curve.frequencies.tolist(), curve.band) == ([10, 20, 40], (10, 40))
    np.testing.assert_allclose(curve.psd, [9e-44, np.inf, 4e-46], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("10 9e-44\n20 4e-46\n", {}, 'line 1: .* looks like a PSD .* kind="psd"'),
        ("f,PSD\n10,9\n20,4\n", {}, "says that this is a PSD"),
        ("f [kHz],ASD\n1,9\n2,4\n", {}, "must be in hertz"),
        ("f ASD\nkHz 1/rtHz\n1 9\n2 4\n", {}, "must be in hertz"),
        ("10 1\n-20 1\n", {}, "line 2: a frequency must be finite and not negative"),
        ("10 1\n20 -1\n", {}, "line 2: the noise must be a positive number"),
        ("10 1\n20 nan\n", {}, "line 2: the noise must be a positive number"),
        ("30 1\n10 1\n20 0\n", {}, "line 3: the noise cannot be zero"),
        ("10 1\n20 1\n10 2\n", {}, "line 3: the frequency 10 is also on line 1"),
        ("0 1\n20 1\n", {}, "at least two rows"),
        ("3e-22 10\n2e-23 40\n", {}, "line 1: the frequency must come first"),
        ("0 1\n", {}, "at least two rows"),
        ("10 1 2\n20 1 2\n", {}, "say which holds the ASD with column="),
        ("10 1 2\n20 1 2\n", {"column": 3}, r"column must be one of \[1, 2\]"),
        ("10 1\n20 1\n", {"kind": "power"}, "kind must be one of"),
    ],
)
def test_bad_noise_tables(save, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_asd(save(text), **options)


@pytest.mark.parametrize("name", ["O2_ASD.dat", "aLIGO_O4_high_asd.txt"])
def test_published_noise_curves(outside_data, name):
    frequencies, asd = np.loadtxt(outside_data / "asd" / name).T
    np.testing.assert_allclose(read_asd(outside_data / "asd" / name)(frequencies), asd**2, rtol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "%% GPS time\tReal\tImag\n1000000000.5\t1e-25\t-2e-25\n1000000060.5\t3e-25\t4e-25\n",
        "1000000060.5 3e-25 4e-25 1e-25\n1000000000.5 1e-25 -2e-25 1e-25\n",
        ",imag,real,time\n0,-2e-25,1e-25,1000000000.5\n1,4e-25,3e-25,1000000060.5\n",
    ],
)
def test_heterodyned_series(save, text):
    first, second = read_heterodyned({"L1": save(text), "H1": save(text)}, SOURCE)
    assert (first.detector, second.detector, first.source) == ("L1", "H1", SOURCE)
    assert first.times.tolist() == [1000000000.5, 1000000060.5]
    assert first.samples.tolist() == [1e-25 - 2e-25j, 3e-25 + 4e-25j]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1e9 1\n2e9 1\n", "line 1: expected at least 3 numbers"),
        ("1e9 1 2 3 4\n", "line 1: expected GPS time, real part and imaginary part"),
        ("1e9 1 2\n2e9 inf 2\n", "line 2: every value must be finite"),
        ("58000.5 1 2\n", "line 1: the time must be in GPS seconds"),
        ("1238166018500 1 2\n", "line 1: the time must be in GPS seconds"),
        ("1e9 1 2\n1e9 1 3\n", "line 2: the time 1000000000 is also on line 1"),
    ],
)
def test_bad_heterodyned_series(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_heterodyned({"H1": save(text)}, SOURCE)


def test_heterodyned_files_need_a_detector_and_a_source(save):
    path = save("1e9 1 2\n")
    for paths, source, message in (
        (path, SOURCE, "name each"),
        ({"LHO": path}, SOURCE, "LHO"),
        ({"H1": path}, "a.par", "Source"),
    ):
        with pytest.raises(ValueError, match=message):
            read_heterodyned(paths, source)


@pytest.mark.parametrize(
    "text",
    [
        "1e9 1000000500\n1000000900 1000001000\n",
        "1e9 1000000500 500\n1000000900 1000001000 100\n",
        "0 1e9 1000000500\n1 1000000900 1000001000\n",
        "# seg start stop duration\n0 1e9 1000000500 500\n1 1000000900 1000001000 100\n",
        "gps_end,gps_start\n1000000500,1e9\n1000001000,1000000900\n",
    ],
)
def test_segment_lists(save, text):
    np.testing.assert_array_equal(read_segments(save(text)) - 1e9, [[0, 500], [900, 1000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1e9 2e9\n1e9 500\n", "line 2: a segment must be"),
        ("1e9 inf\n", "finite"),
        ("1 2 3 4 5", "5 columns"),
    ],
)
def test_bad_segment_lists(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_segments(save(text))


def test_real_heterodyned_data(outside_data):
    paths = {name: outside_data / "heterodyned" / f"fine-{name}-PULSAR08.txt.gz" for name in ("H1", "L1")}
    for series, path in zip(read_heterodyned(paths, SOURCE), paths.values(), strict=True):
        found = np.column_stack([series.times, series.samples.real, series.samples.imag])
        np.testing.assert_array_equal(found, np.loadtxt(path, comments="%"))
