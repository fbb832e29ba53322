"""SFTs from strain, against the plain transform of the same strain without its low-frequency wall."""

import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy.signal import welch

import jaxcgw as cgw
from tests.io.lalsuite import run_program
from tests.io.strain_files import ASD, START, gwosc_file, plain_sfts, wall, white

RATE = 1024


def make(strain, f_min=100, f_max=110, **options):
    (sfts,) = cgw.make_sfts(strain, f_min, f_max, **{"sft_duration": 16, "progress": False} | options)
    return sfts


def starts(sfts):
    return (sfts.epoch - START + sfts.offsets).tolist()


def errors(sfts, expected):
    """Each SFT's r.m.s. error, over the noise in a bin."""
    return np.sqrt(np.mean(np.abs(sfts.bins - expected) ** 2, axis=1) * 2 / sfts.duration) / ASD


@pytest.mark.parametrize(
    ("rate", "band", "taper"),
    [(4096, (30, 40), 0.05), (16384, (140, 160), 0.1), (1000, (300, 500), 1.0), (1024, (25, 26), 0.5)],
)
def test_the_wall_is_taken_out_and_nothing_else_changes(rng, rate, band, taper):
    clean = white(rng, 48, rate)
    sfts = make(cgw.Strain("H1", START, rate, clean + wall(rng, 48, rate)), *band, taper=taper)
    assert (sfts.detector, starts(sfts), sfts.band, sfts.taper) == ("H1", [0, 16, 32], band, taper)
    # What is left is the noise that the plain transform lets leak in from outside the band.
    assert errors(sfts, plain_sfts(clean, rate, sfts)).max() < 0.02


@pytest.mark.parametrize("taper", [0.0, 0.001])
def test_the_wall_does_not_leak_in_at_the_ends_of_the_data(rng, taper):
    clean = white(rng, 192, 4096)
    options = {"f_min": 30, "f_max": 200, "sft_duration": 64, "taper": taper}
    with_wall, without = (
        make(cgw.Strain("H1", START, 4096, x), **options) for x in (clean + wall(rng, 192, 4096), clean)
    )
    assert errors(with_wall, without.bins).max() < 0.05


def test_a_sinusoid_keeps_its_size_and_phase(rng):
    for f_min, f_max in ((0, 3), (50, 50.5), (400, 512)):
        f, phase = rng.integers(16 * f_min + 1, 16 * f_max) / 16, rng.uniform(0, 6)
        samples = np.cos(2 * np.pi * f * np.arange(32 * RATE) / RATE + phase)
        sfts = make(cgw.Strain("L1", START + 0.25, RATE, samples), f_min, f_max, taper=0)
        assert starts(sfts) == [0.25, 16.25]
        np.testing.assert_allclose(
            sfts.bins, [8 * np.exp(1j * phase) * (sfts.frequencies == f)] * 2, atol=1e-4
        )


def test_files_are_joined_and_are_the_same_as_arrays(rng, tmp_path):
    samples = white(rng, 100, RATE) + wall(rng, 100, RATE)
    spans = ((80, 100), (0, 10), (10, 21), (21, 70))
    paths = [gwosc_file(tmp_path, samples[a * RATE : b * RATE], RATE, START + a) for a, b in spans]
    samples[70 * RATE : 80 * RATE] = np.nan
    expected = make(cgw.Strain("H1", START, RATE, samples))
    series = SimpleNamespace(
        t0=SimpleNamespace(value=START), sample_rate=RATE, value=samples, name="H1:STRAIN"
    )
    nameless = SimpleNamespace(t0=START, dt=1 / RATE, value=samples, name="Strain")
    for strain in (paths, tmp_path, f"{tmp_path}/H-*", series, [series], {"H1:GDS-CALIB_STRAIN": nameless}):
        sfts = make(strain)
        assert (sfts.detector, starts(sfts)) == ("H1", [0, 16, 32, 48, 80])
        np.testing.assert_array_equal(sfts.bins, expected.bins)
    with pytest.raises(ValueError, match="names no detector"):
        make(nameless)


def test_every_good_segment_is_filled_and_no_bad_second_is_used(rng, tmp_path):
    for _ in range(8):
        samples, mask, good = white(rng, 200, 256), np.full(200, 3), np.ones(200, bool)
        flagged, missing, unlisted = rng.integers(200, size=(3, 3))
        mask[flagged], good[[*flagged, *missing, *unlisted]] = [0, 1, 2], False
        listed = np.setdiff1d(np.arange(200), unlisted)
        samples.reshape(200, -1)[missing] = np.nan
        samples.reshape(200, -1)[[*flagged, *unlisted]] = 1.0
        expected, first = [], 0
        while first + 16 <= 200:
            fits = good[first : first + 16].all()
            expected, first = expected + [first] * int(fits), first + (16 if fits else 1)
        segments = START + rng.permutation(listed)[:, None] + np.array([[0, 1]])
        sfts = make(gwosc_file(tmp_path, samples, 256, mask=mask), segments=segments, taper=0.2)
        assert starts(sfts) == expected
        assert errors(sfts, plain_sfts(samples, 256, sfts)).max() < 0.02


def filled(samples, gap, value):
    samples = samples.copy()
    samples[slice(*gap)] = value
    return cgw.Strain("H1", START, RATE, samples)


@pytest.mark.parametrize(
    ("gap", "expected"),
    [
        ((20 * RATE, 41 * RATE), [0, 41]),
        ((16 * RATE, 18 * RATE), [0, 18, 34]),
        ((16 * RATE - 3, 18 * RATE), [18, 34]),
        ((16 * RATE + 730, 18 * RATE), [0, 18, 34]),  # 4 samples of it are in the first SFT's margin
        ((0, RATE // 4), [0.25, 16.25, 32.25]),
        ((63 * RATE + 900, 64 * RATE), [0, 16, 32]),
        ((20 * RATE, 20 * RATE + 1000), [0, 20 + 1000 / RATE, 36 + 1000 / RATE]),  # a gate would take 11%
    ],
)
def test_zeros_and_stuck_values_are_missing_as_nan_is(rng, gap, expected):
    samples = white(rng, 64, RATE) + wall(rng, 64, RATE)
    with_nan = make(filled(samples, gap, np.nan))
    assert starts(with_nan) == expected
    for value in (0.0, 3e-15, samples[gap[0]]):
        with pytest.warns(UserWarning, match=f"At least {(gap[1] - gap[0]) / RATE:g} s hold only zeros"):
            sfts = make(filled(samples, gap, value))
        assert starts(sfts) == expected
        np.testing.assert_array_equal(sfts.bins, with_nan.bins)


@pytest.mark.parametrize("first", [20 * RATE, 32 * RATE - 4])
@pytest.mark.filterwarnings("ignore:H1. gates about short gaps")
def test_a_short_run_is_gated_but_no_sft_holds_nan(rng, first):
    samples, gap = white(rng, 64, RATE) + wall(rng, 64, RATE), (first, first + 8)
    with pytest.warns(UserWarning, match="hold only zeros"):
        zeroed, *stuck = (make(filled(samples, gap, value)) for value in (0.0, 3e-15, samples[first]))
    assert starts(zeroed) == [0, 16, 32, 48]
    for sfts in stuck:
        np.testing.assert_array_equal(sfts.bins, zeroed.bins)
    assert starts(make(filled(samples, gap, np.nan)))[:2] == [0, gap[1] / RATE]


def test_a_held_value_does_not_cost_the_sft_that_ends_with_it(rng):
    samples, gap = white(rng, 36, RATE) + wall(rng, 36, RATE), (16 * RATE, 20 * RATE)
    with pytest.warns(UserWarning, match="stuck value"):
        sfts = make(filled(samples, gap, samples[gap[0] - 1]))
    assert starts(sfts) == [0, 20]
    np.testing.assert_array_equal(sfts.bins, make(filled(samples, gap, np.nan)).bins)
    with pytest.warns(UserWarning, match="stuck value"):
        assert starts(make(filled(samples, (gap[0] - 1, gap[1]), 3e-15))) == [20]


def test_a_run_of_zeros_across_files(rng, tmp_path):
    samples, gap = white(rng, 160, RATE), (50 * RATE - 4, 50 * RATE + 4)
    zeroed = filled(samples, gap, 0.0).samples
    for first, last in ((0, 50), (50, 160)):
        gwosc_file(tmp_path, zeroed[first * RATE : last * RATE], RATE, START + first)
    with pytest.warns(UserWarning, match="kept 160 of 160 s .* s gated. At least 0.0078125 s"):
        sfts = make(tmp_path, sft_duration=80)
    with pytest.warns(UserWarning, match="only zeros"):
        np.testing.assert_array_equal(sfts.bins, make(filled(samples, gap, 0.0), sft_duration=80).bins)


@pytest.mark.parametrize("begin", [20, 31.9])
@pytest.mark.filterwarnings("ignore:.*only zeros")
def test_a_short_gap_is_gated_and_lets_no_wall_in(rng, begin):
    t, gap = np.arange(64 * RATE) / RATE, (round(begin * RATE), round((begin + 0.25) * RATE))
    clean = white(rng, 64, RATE) + 1e-19 * np.cos(2 * np.pi * 105 * t)
    with pytest.warns(UserWarning, match=r"gates about short gaps take 1\.5% .* h0 comes out"):
        plain, walled = (
            make(filled(x, gap, 0.0), sft_duration=32, taper=0) for x in (clean, clean + wall(rng, 64, RATE))
        )
    # The limit is that of the wall at the ends of the data.
    assert errors(walled, plain.bins).max() < 0.05
    # The sinusoid loses the gap, and half of each ramp of 36 / (16 pi) s. Its noise is 1e-3 s.
    lost = 64 - walled.bins[:, 5 * 32].real.sum() / 0.5e-19
    assert lost == pytest.approx(0.25 + 36 / (16 * np.pi), abs=0.005)


@pytest.mark.parametrize("step", [0.1, 1, 3])
def test_chance_repeats_in_quantised_strain_are_not_gaps(rng, step):
    samples = np.round(rng.standard_normal(160 * RATE) / step).astype(np.int16)
    assert starts(make(cgw.Strain("H1", START, RATE, samples))) == list(range(0, 160, 16))
    with pytest.warns(UserWarning, match="only zeros"):
        assert len(make(filled(samples, (20 * RATE, 30 * RATE), 0)).offsets) == 9


def test_strain_without_noise():
    samples = np.cos(2 * np.pi * 102.4 * (np.arange(32 * RATE) + 0.5) / RATE).astype(np.float32)
    assert (samples[1:] == samples[:-1]).any()
    assert starts(make(cgw.Strain("H1", START, RATE, samples))) == [0, 16]
    with pytest.raises(ValueError, match=r"no SFT .* only zeros or one stuck value.*add a little noise"):
        make(cgw.Strain("H1", START, RATE, 0 * samples))


@pytest.mark.parametrize(("detector", "top"), [("H1", 1700), ("V1", 1700), ("K1", 1500), ("G1", 1620)])
def test_the_filtered_top_of_4_khz_open_data_is_refused(rng, tmp_path, detector, top):
    samples = white(rng, 1, 4096)
    names = ("Strain", f"{detector}:Strain", f"{detector}:GWOSC-4KHZ_R1_STRAIN", f"{detector}:LOSC-STRAIN")
    series = [SimpleNamespace(t0=START, sample_rate=4096, value=samples, name=name) for name in names]
    for strain in (gwosc_file(tmp_path, samples, 4096, detector=detector), *series):
        for f_max in (top + 1, 3000):
            with pytest.raises(ValueError, match=f"f_max must be at most {top} Hz.*16 kHz files"):
                make({detector: strain}, 1400, f_max, sft_duration=1)
    assert make(series[1], 1400, min(top, 1650), sft_duration=1).band[1] == min(top, 1650)
    assert make(cgw.Strain(detector, START, 4096, samples), 2000, 2048, sft_duration=1).band == (2000, 2048)


@pytest.mark.parametrize(
    ("detector", "rate", "band", "message"),
    [
        ("H1", 4096, (1600, 1700), "22% low at 1700 Hz"),
        ("L1", 16384, (4900, 5100), "not calibrated above 5000 Hz"),
        ("K1", 16384, (1400, 1600), "not calibrated above 1500 Hz"),
        ("G1", 4096, (30, 50), "not calibrated below 40 Hz"),
    ],
)
def test_doubtful_bands_of_open_data_are_warned_of(rng, tmp_path, detector, rate, band, message):
    path = gwosc_file(tmp_path, white(rng, 1, rate), rate, detector=detector)
    with pytest.warns(UserWarning, match=message):
        make(path, *band, sft_duration=0.5, segments=[(START, START + 0.5)])


def test_injection_flags(rng, tmp_path):
    samples, injections = white(rng, 64, RATE), np.repeat([31, 23, 30, 31], [20, 12, 16, 16])
    for first in (0, 24):
        last = 24 if first == 0 else 64
        gwosc_file(
            tmp_path,
            samples[first * RATE : last * RATE],
            RATE,
            START + first,
            injections=injections[first:last],
        )
    for quality in (None, ()):
        with pytest.warns(UserWarning, match="H1: 12 of the 64 s .* continuous-wave hardware injections"):
            assert starts(make(tmp_path, quality=quality)) == [0, 16, 32, 48]
    assert starts(make(tmp_path, quality=["DATA", "NO_CW_HW_INJ"])) == [0, 32, 48]
    assert starts(make(tmp_path, quality=["NO_CBC_HW_INJ", "NO_CW_HW_INJ"])) == [0, 48]
    assert starts(make(tmp_path, segments=[(START, START + 30)])) == [0]
    with pytest.warns(UserWarning, match="quality is not applied to a Strain"):
        make(cgw.Strain("H1", START, RATE, samples), quality=["NO_CW_HW_INJ"])


def test_frames_and_gwpys_files_get_a_hint(tmp_path):
    frame = tmp_path / "H-H1_GWOSC_4KHZ_R1-0-32.gwf"
    frame.write_bytes(b"IGWD")
    for strain, kind in ((tmp_path, FileNotFoundError), (frame, ValueError)):
        with pytest.raises(kind, match="read the frames with gwpy and pass the TimeSeries"):
            make(strain)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.create_dataset("data/H1:Strain", data=[1.0]).attrs.update(x0=START, dx=1.0)
    with pytest.raises(ValueError, match=r"gwpy's, so pass TimeSeries.read\(file, path='data/H1:Strain'\)"):
        make(tmp_path)


def test_choosing_flags_and_the_report(rng, tmp_path, capsys):
    mask, flags = np.repeat([7, 3, 5, 7], 16), ("DATA", "CBC_CAT1", "CW_CAT1")
    path = gwosc_file(tmp_path, white(rng, 64, RATE), RATE, mask=mask, flags=flags)
    assert starts(make(path, progress=True)) == [0, 32, 48]
    assert "H1: 3 SFTs, kept 48 of 64 s (75.0%); 16 s flagged" in capsys.readouterr().err
    assert starts(make(path, quality="CBC_CAT1")) == [0, 16, 48]
    (tmp_path / "segments.txt").write_text(f"{START + 3} {START + 50}")
    assert starts(make(path, quality=(), segments=tmp_path / "segments.txt")) == [3, 19]


@pytest.mark.parametrize("band", [(100, 101), (30, 400)])
def test_gates_remove_glitches_and_nothing_else(rng, band):
    clean, t = white(rng, 384, RATE) + wall(rng, 384, RATE), np.arange(384 * RATE) / RATE
    clean += 3e-23 * np.cos(2 * np.pi * 100.5 * t)
    glitchy = clean + 1e-18 * np.exp(-(((t - 150) / 0.004) ** 2))
    options = {"f_min": band[0], "f_max": band[1], "sft_duration": 128}
    expected, plain, gated = (
        make(cgw.Strain("H1", START, RATE, samples), gate=gate, **options)
        for samples, gate in ((clean, None), (glitchy, None), (glitchy, 10))
    )
    assert errors(plain, expected.bins)[1] > 10
    # A gate of 1.3 s takes 0.1 of the noise with it, and 0.24 of the sinusoid from the bins near that.
    assert errors(gated, expected.bins)[1] < 0.3
    assert errors(gated, expected.bins)[[0, 2]].max() < 1e-6


def test_memory_does_not_grow_with_the_strain(rng, tmp_path):
    path = gwosc_file(tmp_path, white(rng, 1600, RATE), RATE)
    make(path, segments=[(START, START + 16)])
    tracemalloc.start()
    make(path, 100, 101)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"detector": "L1"}, "mixed detectors: this is L1's strain, but .*H-H1"),
        ({"start": START + 19}, f"overlaps .*H-H1.* from GPS {START + 19} to {START + 20}"),
        ({"rate": 2048}, "sampled at 2048 Hz, but .* at 1024 Hz"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, changes, message):
    gwosc_file(tmp_path, np.zeros(20 * RATE), RATE)
    path = gwosc_file(tmp_path, np.zeros(20 * RATE), **{"rate": RATE, "start": START + 20} | changes)
    with pytest.raises(ValueError, match=f"{path.name}: {message}"):
        make(tmp_path)


def test_damaged_files_and_other_layouts_are_named(rng, tmp_path):
    path = gwosc_file(tmp_path, white(rng, 20, RATE), RATE, compression="gzip")
    whole = path.read_bytes()
    for content, message in (
        (whole[: len(whole) // 2], "truncated or damaged"),
        (whole[:50_000] + bytes(1000) + whole[51_000:], "truncated or damaged"),
        (b"<html>Not found</html>", "not an HDF5 file"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{path.name}: .*{message}"):
            make(path)
    with h5py.File(path, "w") as file:
        file["HeterodynedData"] = [1j]
    with pytest.raises(ValueError, match=f"{path.name}: not the HDF5 layout of GWOSC.*read_heterodyned"):
        make(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f_max": 600}, "at most 512 Hz, the Nyquist"),
        ({"f_max": 50}, "f_max must be at least f_min"),
        ({"sft_duration": 1800}, "no SFT of 1800 s fits .* longest allowed segment is 20 s"),
        ({"sft_duration": 1.0001}, "whole number of samples"),
        ({"taper": 2}, "taper must be from 0 to 1"),
        ({"gate": 1}, "gate must be at least 5"),
        ({"gate": True}, "gate must be a real number"),
        ({"quality": ["CAT9"]}, "no quality flag 'CAT9'; the file has DATA, CBC_CAT1"),
        ({"segments": [1, 2]}, r"segments must be \(begin, end\) pairs"),
        ({"segments": [(0, 20)]}, "20 s flagged or outside the segments"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        make(gwosc_file(tmp_path, np.zeros(20 * RATE), RATE), **options)


def test_bad_strain():
    for fields in ((START, 0, [1.0]), (-1, RATE, [1.0]), (START, RATE, [1j]), (START, RATE, [[1.0]])):
        with pytest.raises(ValueError, match=r"(rate|start|samples) must be"):
            cgw.Strain("H1", *fields)
    for strain in (np.zeros(9), [], {}, None):
        with pytest.raises(ValueError, match="strain must"):
            make(strain)


@pytest.mark.parametrize("duration", [4, 8, 32])
def test_real_strain_has_welchs_noise_level(outside_data, duration):
    (path,) = (outside_data / "strain").glob("*.hdf5")
    with h5py.File(path) as file:
        f, psd = welch(file["strain/Strain"][()], 4096, nperseg=4 * 4096)
    sfts = make(path, 140, 160, sft_duration=duration)
    power = 2 * np.mean(np.abs(sfts.bins) ** 2) / duration
    assert np.sqrt(power / psd[(f >= 140) & (f <= 160)].mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_signal_behind_the_wall_gives_its_squared_snr(rng):
    rate, seconds = 256, 14_400
    source = cgw.Source.from_equatorial(60.02, ra=1.0, dec=0.5, h0=1e-21, cosi=0.3, psi=0.3, ref_time=START)
    obs = cgw.Observation.from_gps("H1", START, seconds)
    signal = np.asarray(cgw.response(source, obs, np.arange(seconds * rate) / rate))
    samples = signal + white(rng, seconds, rate) + wall(rng, seconds, rate)
    sfts = make(cgw.Strain("H1", START, rate, samples), 59.9, 60.2, sft_duration=1800)
    squared_snr = 2 * np.sum(signal**2) / rate / ASD**2
    assert float(cgw.fstat(source, sfts.replace(noise_asd=ASD))) / squared_snr == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_lalsuite_makes_the_same_sfts(rng, tmp_path):
    lal, lalframe = pytest.importorskip("lal"), pytest.importorskip("lalframe")
    rate, seconds = 1024, 1800
    t = np.arange(seconds * rate) / rate
    samples = (
        white(rng, seconds, rate) + 1e-2 * wall(rng, seconds, rate) + 1e-22 * np.cos(2 * np.pi * 150.1234 * t)
    )
    series = lal.CreateREAL8TimeSeries("H1:STRAIN", START, 0, 1 / rate, lal.StrainUnit, len(t))
    series.data.data = samples
    frame, path = (
        lalframe.FrameNew(series.epoch, seconds, "test", 0, 0, 0),
        tmp_path / f"H-T-{START}-{seconds}.gwf",
    )
    lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
    lalframe.FrameWrite(frame, str(path))
    (tmp_path / "cache").write_text(f"H T {START} {seconds} file://localhost{path}\n")
    options = {"frame-cache": tmp_path / "cache", "channel-name": "H1:STRAIN", "sft-write-path": tmp_path}
    options |= {
        "gps-start-time": START,
        "gps-end-time": START + seconds,
        "sft-duration": 600,
        "observing-run": 0,
    }
    options |= {
        "high-pass-freq": 40,
        "window-type": "tukey",
        "window-param": 0.01,
        "start-freq": 140,
        "band": 20,
    }
    run_program("MakeSFTs", None, **options)
    (theirs,) = cgw.read_sfts(tmp_path)
    ours = make(cgw.Strain("H1", START, rate, samples), *theirs.band, sft_duration=600, taper=0.01)
    assert (starts(ours), ours.taper) == (starts(theirs), theirs.taper)
    assert errors(ours, theirs.bins).max() < 0.01
