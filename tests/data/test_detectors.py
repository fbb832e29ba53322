"""Data from every detector that LALSuite names, and from a user's own."""

import pickle

import jax
import numpy as np
import pytest

import jaxcgw as cgw
from jaxcgw.model.detector import DETECTORS, arm_vectors, detector_at, detector_name, site_vector

START, DAY = 1238166018, 86400
OWN = cgw.Detector(0.7, 0.16, 1.2, 0.15, 300.0)
SOURCE = cgw.Source.from_equatorial(20.02, ra=1.0, dec=0.5, h0=3e-24, cosi=0.3, psi=0.3, ref_time=START)


def test_every_name_of_lalsuites_has_its_tensor_or_is_blind():
    for name, theirs in pytest.importorskip("lal").cached_detector_by_prefix.items():
        if np.abs(theirs.response).max() < 1e-6:
            with pytest.raises(ValueError, match="responds to no wave"):
                cgw.Observation.from_gps(name, START, DAY)
            continue
        x, y = arm_vectors(DETECTORS[name])
        difference = (np.outer(x, x) - np.outer(y, y)) / 2 - theirs.response
        # No wave responds to the trace. LALSuite holds the tensor in single precision.
        assert np.abs(difference - np.trace(difference) / 3 * np.eye(3)).max() < 1e-6, name


def test_a_site_is_recovered_from_its_vectors_and_keeps_its_name(rng):
    names = set()
    for _ in range(30):
        site = cgw.Detector(*rng.uniform(-1.5, 1.5, 4), rng.uniform(0, 3000), *rng.uniform(-0.01, 0.01, 2))
        again = detector_at(site_vector(site), arm_vectors(site))
        np.testing.assert_allclose(jax.tree.leaves(again), jax.tree.leaves(site), atol=1e-5)
        name = pickle.loads(pickle.dumps(detector_name(site)))
        assert (name, name.site.latitude) == (detector_name(again), site.latitude)
        names.add(name)
    assert len(names) == 30


def test_own_detectors_in_files_and_arrays(tmp_path):
    (tmp_path / "a.txt").write_text("1e9 1 2")
    (series,) = cgw.read_heterodyned({OWN: tmp_path / "a.txt"}, SOURCE)
    (sfts,) = cgw.make_sfts(cgw.Strain(OWN, START, 16, np.arange(64.0)), 2, 3, sft_duration=4, progress=False)
    assert series.detector.site is sfts.detector.site is OWN
    with pytest.raises(ValueError, match="give it a free name"):
        cgw.write_sfts(sfts, tmp_path)
    (read,) = cgw.read_sfts(cgw.write_sfts(sfts.replace(detector="Z1", noise_asd=1.0), tmp_path))
    with pytest.raises(ValueError, match=r"unknown detector 'Z1'.*replace\(detector=Detector"):
        cgw.prepare(read.replace(noise_asd=1.0))
    assert read.replace(detector=OWN).detector == sfts.detector


@pytest.mark.slow
def test_any_network_is_simulated_and_searched(tmp_path):
    network = [cgw.Observation.from_gps(x, START, DAY, noise_asd=1e-23) for x in ("H2", "N1", OWN)]
    data = cgw.simulate(SOURCE, network, f_min=19.9, f_max=20.1, noise=False)
    names = ["H2", "N1", detector_name(OWN)]
    assert [sfts.detector for sfts in data] == names
    options = {"ref_time": START, "region": cgw.SkyDisc(SOURCE.theta, SOURCE.phi, 0.1), "keep": 1}
    found = cgw.search(data, 20.01, 20.03, checkpoint=tmp_path / "search.npz", **options)
    t = np.arange(30, DAY, 60.0)
    for name, obs in zip(names, network, strict=True):
        plus, cross = np.asarray(cgw.antenna_pattern(SOURCE, obs, t)) / 1e-23
        squared_snr = DAY * np.mean((plus * SOURCE.h_plus) ** 2 + (cross * SOURCE.h_cross) ** 2)
        assert found[0].detector_two_f[name] == pytest.approx(squared_snr, rel=0.02)
    # The checkpoint's digest depends on the site's values, and not on which object holds them.
    data = (*data[:-1], data[-1].replace(detector=OWN.replace()))
    assert (
        cgw.search(data, 20.01, 20.03, checkpoint=tmp_path / "search.npz", **options)[0].two_f
        == found[0].two_f
    )
