"""What real data bring to a search: lists of segments and of lines, a background, and heterodyned series."""

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.data.line_removal import checked_lines, without_lines
from jaxcgw.pipeline.background import Gumbel
from tests.detection.cases import ASD, DAY, START
from tests.detection.lalsuite import Fstat, make_sfts

SOURCE = cgw.Source.from_equatorial(
    30.005, 1.0, 0.5, h0=4e-25, cosi=0.7, spindown=(-4e-9,), ref_time=START + 4 * DAY
)
NETWORK = [cgw.Observation.from_gps(name, START, 8 * DAY, noise_asd=ASD) for name in ("H1", "L1")]
BAND = {"f_min": 29.95, "f_max": 30.07}
SEGMENTS = START + 1800.0 * np.array([(2, 50), (50, 80), (95, 171), (200, 230), (231, 300), (340, 384)])


@pytest.fixture(scope="module")
def data():
    return cgw.simulate(SOURCE, NETWORK, **BAND)


def only(data, begin, end):
    kept = [(one.epoch + one.offsets >= begin) & (one.epoch + one.offsets < end) for one in data]
    return [
        one.replace(offsets=one.offsets[rows], bins=one.bins[rows])
        for one, rows in zip(data, kept, strict=True)
    ]


@pytest.mark.slow
def test_listed_segments_sum_the_statistic_of_each(data, tmp_path):
    np.savetxt(tmp_path / "list.txt", SEGMENTS[::-1] + 700, "%d")
    expected = sum(float(cgw.fstat(SOURCE, only(data, *row))) for row in SEGMENTS[:2] + 700)
    assert cgw.fstat(SOURCE, data, segments=SEGMENTS[:2] + 700) == pytest.approx(expected, rel=1e-4)
    whole = float(cgw.fstat(SOURCE, data, segments=tmp_path / "list.txt"))
    assert cgw.fstat_scan(SOURCE, data, segments=SEGMENTS + 700) == pytest.approx(whole, rel=0.02)


@pytest.mark.slow
def test_listed_segments_agree_with_lalsuite(tmp_path, lal_ephemeris):
    starts = dict.fromkeys(("H1", "L1"), START + np.arange(0, 8 * DAY, 1800))
    loud = SOURCE.replace(h_plus=3 * SOURCE.h_plus, h_cross=3 * SOURCE.h_cross)
    files = make_sfts(tmp_path, lal_ephemeris, starts, 1800, (29.9, 30.1), source=loud)
    theirs = sum(
        Fstat(files, lal_ephemeris, (29.99, 30.02), asd=ASD, during=row, method="DEMOD_GENERIC", Dterms=64)(
            loud
        )[0]
        for row in SEGMENTS + 700
    )
    data = [one.replace(noise_asd=ASD) for one in cgw.read_sfts(files)]
    assert cgw.fstat(loud, data, segments=SEGMENTS + 700) == pytest.approx(theirs, rel=0.015)
    grid = cgw.FrequencyGrid(loud.f0, 1e-6, 1)
    assert cgw.fstat_band(loud, data, grid, segments=SEGMENTS + 700)[0] == pytest.approx(theirs, rel=0.015)


def test_the_metric_and_the_sensitivity_of_listed_segments(data):
    lengths = np.diff(SEGMENTS)[:, 0]
    g = cgw.metric(SOURCE.replace(spindown=()), NETWORK[0], ["f0"], segments=SEGMENTS)
    # The Doppler factor is 1 to within 1e-4.
    assert g[0, 0] == pytest.approx(np.pi**2 / 3 * np.sum(lengths**3) / lengths.sum(), rel=3e-4)
    model, real = (
        cgw.sensitivity(x, false_alarm=1e-6, segments=SEGMENTS, source=SOURCE) for x in (NETWORK, data)
    )
    assert real / model == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"segments": [(START, START + 9000), (START + 8000, START + DAY)]}, "overlap"),
        ({"segments": [(START, START + 9000), (START + DAY, START + DAY)]}, "is empty"),
        (
            {"segments": [(START, START + 9000), (START + 9 * DAY, START + 10 * DAY)]},
            "1 of the 2 segments are empty",
        ),
        ({"segments": SEGMENTS, "coherence_time": DAY}, "not both"),
    ],
)
def test_bad_segments(data, settings, says):
    for call in (
        lambda: cgw.fstat(SOURCE, data, **settings),
        lambda: cgw.metric(SOURCE, NETWORK, ["f0"], **settings),
    ):
        with pytest.raises(ValueError, match=says):
            call()


@pytest.mark.slow
def test_a_search_on_listed_segments_climbs_and_its_tiling_remembers_them(data, tmp_path):
    space = cgw.Space(SOURCE, f0=(30.0, 30.01), fdot=(-5e-9, 0))
    cgw.tile(space, NETWORK, 0.3, segments=SEGMENTS, method="lattice").save(tmp_path / "tiling.npz")
    (best,) = cgw.search(data, bank=cgw.Tiling.load(tmp_path / "tiling.npz"), keep=1, follow=500)
    assert [rung.segments for rung in best.ladder] == [6, 3, 2, 1]
    first = best.ladder[0]
    assert first.two_f == pytest.approx(float(cgw.fstat(first.source, data, segments=SEGMENTS)), rel=1e-3)
    used = [obs.replace(segments=SEGMENTS) for obs in NETWORK]
    assert best.two_f == pytest.approx(float(cgw.snr(SOURCE, used, ASD**2)) ** 2, rel=0.3)
    assert best.source.f0 == pytest.approx(SOURCE.f0, abs=1e-6)


def test_a_line_list_is_read_as_ligo_writes_it(tmp_path):
    rows = [
        "% O3 lines",
        "Frequency,Type,Offset,First,Last,Left,Right,Comments",
        "60.0,2,0,1,2,0.1,0.2,mains 2 of 3",
    ]
    rows += ["1.0, 1, 0.5, 3, 4, 0.01, 0.02  % blinking", "", "35.9,0,0,1,1,0.001,0.001"]
    (path := tmp_path / "lines.csv").write_text("\n".join(rows))
    expected = [(3.49, 3.52), (4.49, 4.52), (35.899, 35.901), (59.9, 60.2), (119.8, 120.4)]
    np.testing.assert_allclose(cgw.read_line_list(path), expected)
    path.write_text("# unidentified\nFrequency Comment\n20.5 narrow\n19.25 weak, 2 bins\n")
    np.testing.assert_array_equal(cgw.read_line_list(path), [(19.25, 19.25), (20.5, 20.5)])
    for text, says in {
        "% none": "found no line",
        "1 3 0 1 1 0 0": "line 1: the type",
        "1 1 0 1 2 0 0\n2 1 0": "line 2",
        "n/a 1 0 1 2 0 0\n2 1 0 1 2 0 0": "line 1",
    }.items():
        path.write_text(text)
        with pytest.raises(ValueError, match=says):
            cgw.read_line_list(path)


def with_line(sfts, frequencies, h):
    """SFTs with a sinusoid added, whose frequency is steady within each."""
    offsets = np.broadcast_to(frequencies, len(sfts.offsets))[:, None] - sfts.frequencies[None]
    phase = 2 * np.pi * (frequencies * sfts.offsets % 1)[:, None] + np.pi * offsets * sfts.duration
    return sfts.replace(
        bins=sfts.bins + h / 2 * sfts.duration * np.sinc(offsets * sfts.duration) * np.exp(1j * phase)
    )


def uneven(data):
    """With gaps and drifting noise."""
    rng, parts = np.random.default_rng(1), []
    for one in data:
        rows = np.flatnonzero(np.sin(one.offsets / 3e4 + rng.uniform(0, 6)) < 0.7)
        drift = 1 + 0.3 * np.sin(one.offsets[rows] / 1e5)
        parts.append(
            one.replace(offsets=one.offsets[rows], bins=one.bins[rows] * drift[:, None], noise_asd=None)
        )
    return parts


def dirty(data):
    """A sharp line, a wandering one and a comb, in uneven data; and the lists."""
    hanford, livingston = uneven(data)
    hanford = with_line(
        with_line(hanford, 30.01832, 3e-22), 30.0311 + 5e-4 * np.sin(hanford.offsets / 2e5), 3e-23
    )
    for tooth in (comb := 30.00213 + 0.0107 * np.arange(4)):
        livingston = with_line(livingston, tooth, 1e-24)
    lists = {"H1": [(30.0182, 30.0184), (30.0305, 30.0317)], "L1": np.column_stack([comb, comb])}
    return (hanford, livingston), lists


@pytest.mark.parametrize("taper", [0.0, 1.0])
def test_a_line_leaves_nothing_behind_and_the_rest_as_it_was(data, taper):
    noise = data[0].replace(noise_asd=None, taper=taper)
    blank, bin_width = noise.replace(bins=0 * noise.bins), 1 / noise.duration
    # Hann's window turns a sinusoid into three, a bin apart.
    parts = {0: (2 / 3) ** 0.5, 1: -(6**-0.5), -1: -(6**-0.5)} if taper else {0: 1.0}
    line = sum(size * with_line(blank, 30.01832 + k * bin_width, 3e-22).bins for k, size in parts.items())
    prepared = cgw.prepare(noise.replace(bins=noise.bins + line))
    cleaned = without_lines(prepared, checked_lines([(30.0182, 30.0184)], prepared._network))
    pole = cgw.Source(30.01832 + np.linspace(-3e-3, 3e-3, 4001), 0.0, 0.0)
    assert cgw.fstat_scan(pole, prepared).max() > 1e4
    assert cgw.fstat_scan(pole, cleaned).max() < 35
    assert cgw.fstat(SOURCE, cleaned) == pytest.approx(float(cgw.fstat(SOURCE, noise)), rel=0.02)


@pytest.mark.slow
def test_listed_lines_give_no_candidate_and_a_signal_that_crosses_one_is_found(data, tmp_path):
    sfts, lists = dirty(data)
    tiling = cgw.tile(
        cgw.Space(SOURCE, f0=(30.0, 30.04), fdot=(-5e-9, 0)),
        NETWORK,
        0.3,
        coherence_time=DAY,
        method="lattice",
    )
    with pytest.warns(UserWarning, match="the background is not Gaussian"):
        line = cgw.search(sfts, bank=tiling, keep=1)[0]
    assert line.two_f > 1000
    assert line.one_detector
    found = cgw.search(sfts, bank=tiling, lines=lists, keep=4)
    assert found[0].source.f0 == pytest.approx(SOURCE.f0, abs=1e-5)
    assert found[0].false_alarm < 1e-4 < 0.01 < found[1].false_alarm
    assert found[0].background_false_alarm < 1e-2 < found[1].background_false_alarm
    assert found[0].on_line
    assert not found[0].one_detector
    cgw.write_candidates(found, tmp_path / "found.csv")
    assert str(read := cgw.read_candidates(tmp_path / "found.csv")) == str(found)
    assert read[1].background_false_alarm == found[1].background_false_alarm
    with pytest.raises(ValueError, match="lines names 'V1'"):
        cgw.search(sfts, bank=tiling, lines={"V1": lists["H1"]})
    with pytest.warns(UserWarning, match="the background is not Gaussian"):
        cgw.search([one.replace(noise_asd=0.75 * ASD) for one in data], bank=tiling, keep=1)


def test_the_background_gives_the_chance_of_the_loudest(rng):
    chances = []
    for _ in range(300):
        values = 3 * rng.chisquare(4, 20_000)
        chances.append(Gumbel.of(rng.random(len(values)), values, (0, 1), 1e-3).false_alarm(values.max()))
    # Extrapolating from the batches errs on the safe side.
    assert 0.02 < np.mean(np.array(chances) < 0.1) < 0.14
    assert Gumbel.of(rng.random(1000), rng.random(1000), (0, 1), 0.1) is None


@pytest.mark.slow
def test_a_batch_is_added_to_sfts_and_to_a_series(data):
    batch = SOURCE.replace(f0=SOURCE.f0 + np.array([0, 0.002]))
    noise = cgw.simulate((), NETWORK, **BAND)
    for ours, theirs in zip(
        cgw.simulate(batch, noise), cgw.simulate((batch[0], batch[1]), NETWORK, **BAND), strict=True
    ):
        np.testing.assert_allclose(ours.bins, theirs.bins, 0, 1e-27)
    blank = noise[0].replace(bins=0 * noise[0].bins)
    (expected,) = cgw.heterodyne(SOURCE, cgw.simulate(batch[1], blank))
    (series,) = cgw.simulate(batch[1], expected.replace(samples=0 * expected.samples))
    # Cutting each SFT's band to the samples' loses 2% of a signal that is so far from its middle.
    overlap = np.vdot(series.samples / ASD, expected.samples / ASD) / np.sum(abs(series.samples / ASD) ** 2)
    assert overlap == pytest.approx(1, abs=0.025)
    with pytest.raises(ValueError, match="their own band"):
        cgw.simulate(SOURCE, noise, f_min=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcgw.io.par.ParFileWarning")
@pytest.mark.parametrize("number", [3, 8])
def test_a_blind_search_of_real_data_finds_the_hardware_injection(outside_data, number):
    folder = outside_data / "heterodyned"
    if number == 3:
        data = cgw.read_heterodyned(next(folder.glob("*.hdf5")))
    else:
        files = {name: folder / f"fine-{name}-PULSAR08.txt.gz" for name in ("H1", "L1")}
        data = cgw.read_heterodyned(files, cgw.read_par(folder / "PULSAR08.par"))
    truth = data[0].source.at(middle := round(np.mean(data[0].times[[0, -1]])))
    f0, fdot = truth.f0, truth.spindown[0]
    settings = {
        "fdot": (fdot - 1e-10, fdot + 2e-10),
        "ref_time": middle,
        "coherence_time": 2 * DAY,
        "follow": 2000,
    }
    found = cgw.search(data, f0 - 3e-3, f0 + 1e-3, **settings, keep=2)
    assert found[0].source.f0 == pytest.approx(f0, abs=1e-7)
    assert found[0].two_f == pytest.approx(float(cgw.fstat(truth, data)), rel=0.01)
    with pytest.raises(ValueError, match="outside the band of the heterodyned"):
        cgw.search(data, f0, f0 + 0.02, **settings)


@pytest.mark.slow
def test_a_segment_of_one_sft_counts_in_a_scan(data, rng):
    """Its two polarisations cannot be told apart, and float32 must not round that into NaN."""
    lonely = data[0].replace(offsets=data[0].offsets[:49], bins=data[0].bins[:49])
    templates = cgw.Space(f0=(30.0, 30.02)).sources(rng.random((256, 3)))[:]
    exact = jax.vmap(lambda one: cgw.fstat(one, lonely, coherence_time=DAY))(templates)
    np.testing.assert_allclose(cgw.fstat_scan(templates, lonely, coherence_time=DAY), exact, 0.05, 1.5)
