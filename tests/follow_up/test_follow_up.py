import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxcgw as cgw
from jaxcgw.pipeline.ladder.rungs import rung_after
from jaxcgw.pipeline.ladder.timing import multiples
from jaxcgw.support import backend

START, DAY, ASD = 1238166018, 86400, 1e-23
SPAN, MIDDLE = 10 * DAY, START + 5 * DAY
BAND = {"f_min": 99.96, "f_max": 100.04}
REACH = {"f0": 2e-5, "fdot": 5e-11, "ra": 0.02, "dec": 0.02}


@cache
def h1():
    return cgw.Observation.from_gps("H1", START, SPAN, noise_asd=ASD)


def signal(ra=1.0, dec=0.9, depth=12.0, **more):
    settings = {"cosi": 0.2, "psi": 0.4, "spindown": (-1e-10,), "ref_time": MIDDLE, **more}
    return cgw.Source.from_equatorial(100.0, ra, dec, h0=ASD / depth, **settings)


def box_about(source, offset=0.4):
    truth = {"f0": source.f0, "fdot": source.spindown[0], "ra": source.ra, "dec": source.dec}
    ends = np.array([offset - 1, offset + 1])
    return cgw.Space(ref_time=MIDDLE, **{name: truth[name] + size * ends for name, size in REACH.items()})


def follow(space, data, coherence_time=DAY / 2, **more):
    return cgw.follow_up(space, data, coherence_time=coherence_time, **more)


def assert_recovered(found, source, data):
    own = float(cgw.fstat(source, data))
    # The maximum gains a chi-squared variable with at most 6 degrees of freedom.
    assert own <= found.two_f < own + 25
    assert found.two_f == pytest.approx(float(cgw.fstat(found.source, data)), rel=1e-12)
    assert found.false_alarm < 1e-6
    assert all(rung.consistent for rung in found.ladder)


@cache
def example():
    source, stages = signal(), []
    data = cgw.simulate(source, h1(), seed=1, **BAND)
    return source, data, follow(box_about(source), data, progress=lambda *now: stages.append(now)), stages


def test_reaches_the_coherent_maximum():
    source, data, found, stages = example()
    assert_recovered(found, source, data)
    _, two_f, each, _ = found
    assert each == {"H1": two_f}
    assert len({stage for stage, _ in stages}) == len(found.ladder) > 2
    assert [(rung.coherence_time, rung.segments) for rung in found.ladder[:: len(found.ladder) - 1]] == [
        (DAY / 2, 20),
        (SPAN, 1),
    ]


def test_another_candidate_and_coherence_time_compile_nothing(caplog):
    example()
    backend._left_by_jobs.clear()  # or the earlier tests' jobs may be due to have their code dropped
    source = signal(ra=4.0, dec=-0.3)
    data = cgw.simulate(source, h1(), seed=2, **BAND)
    with jax.log_compiles():
        found = follow(box_about(source, -0.7), data, DAY / 3)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert_recovered(found, source, data)


def test_a_space_that_leaves_the_band_is_refused():
    source, data, *_ = example()
    space = cgw.Space(ref_time=MIDDLE, **{**box_about(source).ranges, "f0": (100.0, 100.05)})
    with pytest.raises(ValueError, match=r"band is too narrow: the space needs 99\.9\d+ to 100\.0\d+ Hz"):
        follow(space, data)


@pytest.mark.parametrize(("asd", "says"), [(ASD, "the data are zero"), (None, "no noise")])
def test_data_of_zeros_are_refused(asd, says):
    source, (sfts,), *_ = example()
    with pytest.raises(ValueError, match=says):
        follow(box_about(source), dataclasses.replace(sfts, bins=0 * sfts.bins, noise_asd=asd))


def test_bad_input():
    source, data, *_ = example()
    with pytest.raises(ValueError, match="space must be a Space"):
        follow(source, data)
    with pytest.raises(ValueError, match="at least two SFTs"):
        follow(box_about(source), data, 1800)
    with pytest.raises(ValueError, match="progress must be a function"):
        follow(box_about(source), data, progress="yes")
    with pytest.raises(ValueError, match=r"the space needs .* templates"):
        follow(cgw.Space(f0=(99.99, 100.01), fdot=(-1e-9, 0)), data, 5 * DAY)


def test_the_prediction_has_the_mean_and_scatter_of_a_signal(rng):
    """Segments are independent normal vectors, and joining them is a projection."""
    values = rng.standard_normal((4000, 24, 4)) + 1.5
    first, later = ((values.reshape(-1, n, 24 // n, 4).sum(2) ** 2).sum((1, 2)) * n / 24 for n in (24, 3))
    pulls = []
    for one, other in zip(first, later, strict=True):
        rung = rung_after([rung_after([], 1.0, 24, None, one, 0)], 8.0, 3, None, other, 0)
        pulls.append((rung.two_f - rung.expected) / rung.scatter)
    # Three standard errors, and the allowance for the model's error.
    assert np.mean(pulls) == pytest.approx(0, abs=0.05)
    assert np.std(pulls) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("slots", [1, 2, 3, 100, 1001])
def test_every_ladder_rises_to_one_segment_by_doubling_at_most(slots):
    steps = np.array(multiples(slots))
    assert (steps[0], steps[-1]) == (1, slots)
    assert ((steps[1:] > steps[:-1]) & (steps[1:] <= 2 * steps[:-1])).all()


@pytest.mark.slow
def test_each_rung_is_fstat_at_its_coherence_time():
    _, data, found, _ = example()
    for rung in found.ladder:
        expected = float(cgw.fstat(rung.source, data, coherence_time=rung.coherence_time))
        assert rung.two_f == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.4, 1.02], ids=["inside", "on a face"])
def test_a_simplex_finds_nothing_louder_in_the_box(offset):
    source, data, *_ = example()
    space = box_about(source, offset)
    found, (low, high) = follow(space, data).source, np.array(list(space.ranges.values())).T
    start = np.array([found.f0, found.spindown[0], found.ra, found.dec])
    assert np.all((start >= low - 1e-9 * (high - low)) & (start <= high + 1e-9 * (high - low)))
    steps = np.linalg.inv(np.linalg.cholesky(cgw.metric(found, h1(), tuple(REACH)))).T

    def loss(x):
        f0, fdot, ra, dec = np.clip(start + steps @ x, low, high)
        template = cgw.Source.from_equatorial(f0, ra, dec, spindown=(fdot,), ref_time=MIDDLE)
        return -float(cgw.fstat(template, data))

    simplex = {"initial_simplex": 0.05 * np.eye(5, 4, -1), "maxfev": 400}
    assert (
        optimize.minimize(loss, np.zeros(4), method="Nelder-Mead", options=simplex).fun
        > loss(np.zeros(4)) - 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("theta", [1e-3, np.pi / 2 - 0.003, 3.0], ids=["pole", "ecliptic", "south"])
def test_discs_and_candidates_anywhere_on_the_sky(theta):
    source = signal().replace(theta=theta, phi=6.28)
    data = cgw.simulate(source, h1(), seed=3, **BAND)
    ranges = {name: box_about(source).ranges[name] for name in ("f0", "fdot")}
    found = follow(cgw.Space(sky=cgw.SkyDisc(theta, 0.0, 0.03), ref_time=MIDDLE, **ranges), data)
    assert_recovered(found, source, data)
    first = found.ladder[0]
    assert_recovered(follow(cgw.Candidate(first.source, first.two_f, {}, 1.0), data), source, data)


@pytest.mark.slow
def test_noise_and_lines_are_rejected(rng):
    source = signal()
    (noise,) = cgw.simulate((), h1(), seed=4, **BAND)
    assert follow(box_about(source), noise).false_alarm > 0.01
    # A line that wanders in phase, and one that is steady at the detector, where the template crosses them.
    column = round(float(cgw.frequency(source, h1(), SPAN / 2)) * 1800) - noise.first_bin
    for phases in (np.cumsum(rng.normal(0, 0.3, len(noise.bins))), np.zeros(len(noise.bins))):
        bins = noise.bins.copy()
        bins[:, column] += 400 * ASD * np.exp(1j * phases)
        found = follow(box_about(source), dataclasses.replace(noise, bins=bins))
        assert found.ladder[0].two_f > 300
        assert not found.ladder[-1].consistent


@pytest.mark.slow
def test_a_network_with_gaps_and_a_second_spin_down():
    days = {"H1": [(1, 3), (6.2, 10)], "L1": [(0, 2.5), (5.1, 8)]}
    network = [
        cgw.Observation.from_gps(
            name, START + own[0][0] * DAY, SPAN, segments=START + DAY * np.array(own), noise_asd=ASD
        )
        for name, own in days.items()
    ]
    source = signal(spindown=(-1e-10, 2e-17), ref_time=None)
    data = cgw.simulate(source, network, seed=5, **BAND)
    ranges = {"f0": (99.99999, 100.00002), "fdot": (-1.3e-10, -0.9e-10), "fddot": (-1e-16, 1e-16)}
    found = follow(
        cgw.Space(
            source.replace(f0=100.00001), sky=cgw.SkyDisc(source.theta + 0.004, source.phi, 0.01), **ranges
        ),
        data,
    )
    assert_recovered(found, source, data)
    assert found.ladder[0].segments == 16
    for sfts in data:
        assert found.detector_two_f[sfts.detector] > 0.2 * found.two_f
    assert found.detector_two_f["H1"] == pytest.approx(float(cgw.fstat(found.source, data[0])), rel=1e-6)


@pytest.mark.slow
def test_a_binary():
    orbit = cgw.Binary(1.4, 68023.7, MIDDLE + 1000.0)
    source = signal(binary=orbit)
    data = cgw.simulate(source, h1(), seed=6, **BAND)
    ranges = {"asini": (1.397, 1.405), "period": (68023, 68025), "t_asc": (MIDDLE + 980, MIDDLE + 1040)}
    start = source.replace(binary=orbit.replace(asini=1.39))
    assert_recovered(follow(cgw.Space(start, f0=(99.99999, 100.00002), **ranges), data), source, data)


@pytest.mark.slow
def test_a_modulations_fields():
    term, ranges = cgw.Glitch(5e4, 1e-5), {"time": (-1e5, 1e5), "df": (0, 3e-5)}
    source = signal(depth=8.0, modulations=(term,))
    data = cgw.simulate(source, h1(), seed=7, **BAND)
    assert_recovered(follow(cgw.Space(source, f0=(99.99999, 100.00002), **ranges), data), source, data)


@pytest.mark.slow
def test_a_transients_window_is_found_and_only_its_segments_count():
    source = signal(depth=3.0, modulations=(cgw.Transient(-2.0 * DAY, 3.0 * DAY),))
    data = cgw.simulate(source, h1(), seed=8, **BAND)
    found = follow(cgw.Space(source, start=(-5.0 * DAY, 1.0 * DAY), duration=(2.5 * DAY, 8.0 * DAY)), data)
    assert_recovered(found, source, data)
    (window,) = found.source.modulations
    assert (window.start / DAY, window.duration / DAY) == pytest.approx((-2, 3), abs=0.3)
    # Short segments hardly fix the window, so each rung is held to the window that it found.
    for rung in found.ladder:
        whole = np.ceil(rung.source.modulations[0].duration / rung.coherence_time)
        assert rung.segments in (whole, whole + 1)


@pytest.mark.slow
def test_a_candidate_far_down_a_side_lobe_reaches_its_source():
    source, data, *_ = example()
    start = source.replace(f0=source.f0 + 5e-5)  # two bins of a segment, and twice Earth's spin
    own = float(cgw.fstat(start, data, coherence_time=DAY / 2))
    assert own < 80 + 0.4 * cgw.fstat(source, data)
    assert follow(cgw.Candidate(start, own, {}, 0.5), data).two_f >= cgw.fstat(source, data)
