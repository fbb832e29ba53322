import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad

import jaxcgw as cgw
from jaxcgw.banks.bank import least_share
from jaxcgw.banks.overlaps.gauss import CHEBYSHEV_POINTS, chebyshev_sizes, gauss_rule, order_for
from jaxcgw.banks.overlaps.sampled import SampledSky
from jaxcgw.banks.proofs.cells import Cells
from jaxcgw.banks.proofs.fstat import Boxes, DepthBounds
from jaxcgw.geometry.antenna import plane_at, turning_at
from jaxcgw.geometry.ellipsoid import normalised
from tests.banks import brute_force as brute, lalsuite
from tests.cases import DAY, START, random_angles, unit

QUICK = {"maximize": "fstat", "effort": 0.3}


@pytest.fixture(scope="module")
def bank():
    region = cgw.SkyDisc.from_equatorial(0.3, 0.1, 0.5)  # across the equator, with the Sun in it
    return cgw.place_templates(brute.hanford(1), 100.0, 0.97, region=region, **QUICK)


def hardest_points(bank, rng, size):
    """Random directions of the region, and the proof's worst for a third as many polarisations."""
    points = brute.points_in(bank.region, rng, size)
    return [
        np.append(one, np.full(size // 3, worst)) for one, worst in zip(points, bank.worst_point, strict=True)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_rule_with_gaps_meets_its_error_bound(seed):
    rng = np.random.default_rng(seed)
    rows, (rate, swing) = np.sort(rng.uniform(-1, 1, 2 + 4 * seed)).reshape(-1, 2), rng.uniform(1, [20, 4])

    def pattern(t):
        return np.cos(rate * t)

    def phase(t):
        return swing * np.sin(3 * t + 1)

    sizes = (chebyshev_sizes(part(CHEBYSHEV_POINTS)[None]) for part in (pattern, phase))
    t, w = gauss_rule(rows, order_for(*sizes, 1e-6))
    exact = sum(quad(lambda t: pattern(t) ** 2 * np.cos(phase(t)), *row, epsabs=1e-12)[0] for row in rows)
    assert (w > 0).all()
    assert len(t) < 50
    assert abs(w @ (pattern(t) ** 2 * np.cos(phase(t))) - exact) < 1e-6 * w.sum()


@pytest.mark.parametrize("days", [0.25, 1])
def test_planes_turn_no_faster_than_their_bound(rng, days):
    model = SampledSky.of(brute.hanford(days), 1.0, "fstat", None)
    n, gram = unit(*random_angles(rng, 3000)), model.means.gram
    moved = normalised((n + rng.normal(size=n.shape) * 10 ** rng.uniform(-3, -0.5, (1, 3000))).T).T
    overlap = np.einsum("amn,mk,bkn->nab", plane_at(n, gram), gram, plane_at(moved, gram))
    sines = np.sqrt(np.maximum(1 - np.linalg.svd(overlap)[1][:, 1] ** 2, 0))
    bounds = turning_at(n, gram).sine(2 * np.arcsin(np.linalg.norm(moved - n, axis=0) / 2))
    assert 0.9 < (sines / bounds).max() < 1.001


def test_each_box_is_bounded_over_directions_polarisations_and_frequencies(rng, bank):
    model = SampledSky.of(bank.obs, bank.f0, "fstat", None)
    sky, size, tries = model.sky, 60, 40
    units = sky.units(*np.hstack([brute.points_in(bank.region, rng, 40), brute.near_sun(bank.obs, rng, 20)]))
    centre = np.column_stack([np.arccos(units[:, 0]), np.arctan2(units[:, 2], units[:, 1])])
    half, band = (
        10 ** rng.uniform(-4, -2.3, (size, 2)),
        np.sort(np.minimum(rng.uniform(0.01, 1.5, (size, 2)), 1)),
    )
    bounds = (
        DepthBounds(model, sky.units(bank.theta, bank.phi), 0.243).over(Boxes(centre, half, band), 0.0).bound
    )

    places = np.repeat(centre, tries, 0) + np.repeat(half, tries, 0) * np.clip(
        rng.uniform(-2, 2, (size * tries, 2)), -1, 1
    )
    f0 = bank.f0 * rng.uniform(*np.repeat(band, tries, 0).T)
    sources = brute.random_sources(rng, f0, *sky.angles(Cells(places, 0 * places).outline()[0]))
    fits = brute.fstat_fits(bank.obs, sources, bank.theta, bank.phi, 48, 1).max(axis=1)
    ratios = np.sqrt(1 - fits**2).reshape(size, tries).max(axis=1) / bounds
    assert 0.9 < ratios.max() <= 1


def test_the_bank_beats_the_lattice_and_its_proof_is_close(rng, bank):
    assert len(bank) < 0.8 * cgw.count_templates(bank.obs, 100.0, 0.97, maximize="fstat", region=bank.region)
    least = brute.least_fstat_fit(bank, rng, hardest_points(bank, rng, 3000))
    # The worst point is beside the Sun, where the Shapiro delay is only bounded.
    assert 0.97 <= bank.certified_ff <= least < bank.certified_ff + 0.01
    assert dataclasses.replace(bank).certified_ff >= 0.97


def test_a_missing_template_is_found(rng, bank):
    # Away from the Sun, whose delay is only bounded.
    inner = np.argmax(unit(bank.region.theta - 0.2, bank.region.phi + 0.2) @ unit(bank.theta, bank.phi))
    thinned = dataclasses.replace(bank, theta=np.delete(bank.theta, inner), phi=np.delete(bank.phi, inner))
    least = brute.least_fstat_fit(thinned, rng, hardest_points(thinned, rng, 3000))
    assert thinned.certified_ff <= least < bank.min_ff
    # A thousand random polarisations come within a few percent of the worst one's loss.
    assert 1 - least > 0.9 * (1 - thinned.certified_ff)
    assert thinned.certified_ff**2 <= least_share(thinned) < least**2 + 0.002


@pytest.mark.parametrize(
    "method", ["lattice", *(pytest.param(name, marks=pytest.mark.slow) for name in ("stochastic", "grid"))]
)
def test_baselines_are_proved_too(rng, bank, method):
    baseline = cgw.place_templates(bank.obs, 100.0, 0.97, maximize="fstat", method=method, region=bank.region)
    assert len(baseline) > len(bank)
    assert (
        0.97
        <= baseline.certified_ff
        <= brute.least_fstat_fit(baseline, rng, brute.points_in(bank.region, rng, 3300))
    )


@pytest.mark.slow
def test_a_budget_is_met_and_an_interrupt_keeps_a_proof(bank):
    search = {"region": bank.region, **QUICK}
    larger = cgw.place_templates(bank.obs, 100.0, size=len(bank) + 20, start=bank, **search)
    assert len(larger) == len(bank) + 20
    assert larger.certified_ff > bank.certified_ff

    def interrupt(step):
        raise KeyboardInterrupt

    assert cgw.place_templates(bank.obs, 100.0, 0.97, progress=interrupt, **search).certified_ff >= 0.97


def test_only_an_fstat_bank_needs_version_2(tmp_path, bank):
    for maximize, version in (("fstat", 2), ("frequency", 1)):
        (bank if maximize == "fstat" else dataclasses.replace(bank, maximize=maximize)).save(
            tmp_path / "bank.npz"
        )
        with np.load(tmp_path / "bank.npz") as archive:
            assert archive["version"] == version
        assert cgw.Bank.load(tmp_path / "bank.npz").maximize == maximize


def test_a_bank_of_phase_alone_is_known_to_lose_the_mirror_image(rng):
    plain = cgw.place_templates(brute.hanford(1), 30.0, 0.97, maximize="frequency", method="lattice")
    sampled = brute.least_fstat_fit(plain, rng, random_angles(rng, 3300), far=False) ** 2
    # The estimate tries near templates alone, as this does. It seeks out the worst polarisation and place,
    # which random sources only come near.
    assert 0.6 * sampled < least_share(plain) < sampled < 0.8
    assert sampled < brute.least_fstat_fit(plain, rng, random_angles(rng, 3300)) ** 2 < 0.8


def test_angles_past_a_pole_are_brought_back():
    bank = cgw.Bank(brute.hanford(1), 1.0, [-0.2, 1.0, 3.5], [1.0, 7.0, 2.0])
    np.testing.assert_allclose(bank.theta, [0.2, 1.0, 2 * np.pi - 3.5])
    np.testing.assert_allclose(bank.phi, [1 + np.pi, 7.0, 2 + np.pi])


@pytest.mark.slow
def test_a_bank_for_a_population_serves_fresh_sources_of_it(rng):
    search = {"obs": brute.hanford(1), "f0": 50.0, "size": 50, "maximize": "frequency"}
    placed = cgw.place_templates(
        **search, objective="mean", sources=brute.galactic(rng, 50.0, 4000), effort=0.3
    )
    even, fresh = cgw.place_templates(**search, objective="mean", effort=0.05), brute.galactic(rng, 50.0, 500)
    losses = [1 - brute.bank_overlaps(one, (fresh.theta, fresh.phi)).mean() for one in (placed, even)]
    assert len(placed) == 50
    assert losses[0] < 0.6 * losses[1]


@pytest.mark.slow
def test_the_mean_share_of_2f_can_be_the_objective(rng):
    search = {"obs": brute.hanford(1), "f0": 20.0, "size": 60, **QUICK}
    fresh = brute.galactic(rng, 20.0, 500)
    choices = {}, {"objective": "mean"}, {"objective": "mean", "sources": brute.galactic(rng, 20.0, 4000)}
    banks = [cgw.place_templates(**search, **choice) for choice in choices]
    everywhere = brute.random_sources(rng, 20.0, *random_angles(rng, 3000))
    even, band = (
        [brute.fstat_fits(one.obs, sources, one.theta, one.phi, 32, 1).max(axis=1).mean() for one in banks]
        for sources in (everywhere, fresh)
    )
    assert np.argmax(even) == 1
    assert np.argmax(band) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "days", "gaps", "f0", "min_ff", "whole"),
    [
        (["L1"], 0.25, 0, 200.0, 0.95, True),
        (["H1", "V1"], 0.5, 3, 400.0, 0.99, False),
        (["K1"], 2.0, 6, 10.0, 0.97, True),
        (["H1", "L1"], 7.0, 2, 15.0, 0.9, False),
    ],
)
def test_proofs_hold_against_brute_force(names, days, gaps, f0, min_ff, whole):
    rng, network = np.random.default_rng(round(f0)), []
    start = START + rng.uniform(0, 3e7)
    for name in names:
        cuts = np.sort(rng.uniform(0, 1, gaps))
        edges = np.sort(
            np.concatenate([[0, 1], cuts, cuts + rng.uniform(0, 0.5, gaps) * np.diff([*cuts, 1])])
        )
        segments = start + days * DAY * edges.reshape(-1, 2)
        network.append(
            cgw.Observation.from_gps(name, start, days * DAY, segments=segments, noise_asd=rng.uniform(1, 2))
        )
    theta, phi = rng.uniform([0.5, 0], [2, 6])
    region = None if whole else cgw.SkyBox(theta, theta + 0.5, phi, (phi + 0.7) % (2 * np.pi))
    bank = cgw.place_templates(tuple(network), f0, min_ff, region=region, **QUICK)
    least = brute.least_fstat_fit(bank, rng, hardest_points(bank, rng, 2000), order=int(24 + 16 * days))
    assert min_ff <= bank.certified_ff <= least
    assert len(bank) < cgw.count_templates(tuple(network), f0, min_ff, maximize="fstat", region=region)
    # In six hours far templates help too. The proof tries only near ones, so it is then valid but loose.
    if days >= 0.5:
        assert 1 - least > 0.75 * (1 - bank.certified_ff)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"obs": brute.thesis(1)}, "as printed"),
        ({"f0": 5000.0}, "limited to 300,000"),
        ({"min_ff": 0.99999}, "at most 0.9999"),
        ({"sources": cgw.Source(1.0, 1.0, 1.0)}, "needs size"),
        ({"sources": cgw.Source(20.0, 1.0, 1.0), "min_ff": None, "size": 3}, "above the bank's f0"),
        ({"sources": cgw.Source(1.0, 1.0, 1.0), "min_ff": None, "size": 3, "method": "grid"}, "optimized"),
        (
            {
                "sources": cgw.Source(1.0, 1.0, 1.0, modulations=(cgw.Glitch(0.0, 1e-6),)),
                "min_ff": None,
                "size": 3,
            },
            "modulation",
        ),
    ],
)
def test_bad_requests_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        cgw.place_templates(
            **{"obs": brute.hanford(1), "f0": 10.0, "min_ff": 0.97, "maximize": "fstat"} | changes
        )


def test_a_streamed_lattice_refuses_fstat():
    with pytest.raises(ValueError, match="place_templates"):
        cgw.SkyLattice(brute.hanford(1), 10.0, 0.97, maximize="fstat")


@pytest.mark.slow
def test_lalsuite_recovers_what_is_proved(rng, tmp_path, lal_ephemeris, bank):
    sources = brute.random_sources(rng, bank.f0, *hardest_points(bank, rng, 10))
    sfts = lalsuite.quiet_day(tmp_path, lal_ephemeris, bank.f0)
    theirs = lalsuite.recovered_shares(sfts, lal_ephemeris, bank, sources)
    # LALSuite's signal generator and its demodulation are each good to a few parts in a thousand.
    ours = brute.fstat_fits(bank.obs, sources, bank.theta, bank.phi).max(axis=1) ** 2
    np.testing.assert_allclose(theirs, ours, atol=0.005)
    assert theirs.min() > bank.certified_ff**2 - 0.005
