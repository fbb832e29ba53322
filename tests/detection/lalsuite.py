"""LALSuite's signals and F-statistic, as an independent answer."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.io.lalsuite import run_program


def _modules():
    return pytest.importorskip("lal"), pytest.importorskip("lalpulsar")


def de405():
    """Paths of the DE405 Earth and Sun tables that LALSuite reads."""
    _modules()
    paths = pytest.importorskip("solar_system_ephemerides.paths")
    return tuple(str(paths.body_ephemeris_path(body, "DE405")) for body in ("earth", "sun"))


def de421():
    """The path of JPL's DE421 kernel, of which LALSuite has tables too."""
    pytest.importorskip("jplephem")
    return Path(pytest.importorskip("skyfield_data").__file__).parent / "data" / "de421.bsp"


@cache
def _tables(ephemeris):
    return _modules()[1].InitBarycenter(*ephemeris)


def make_sfts(
    folder, ephemeris, starts, duration, band, *, asd=1e-23, source=None, seed=1, injections=None, **options
):
    """Write SFTs with lalpulsar_Makefakedata_v5. `starts` maps each detector to whole GPS times."""
    for name, times in starts.items():
        np.savetxt(folder / f"{name}.txt", [(time, 0) for time in times], fmt="%d")
    injections = injections or ([] if source is None else [injection(source)])
    options |= {"injectionSources": ",".join(injections)} if injections else {}
    run_program(
        "Makefakedata_v5",
        ephemeris,
        IFOs=",".join(starts),
        timestampsFiles=",".join(str(folder / f"{name}.txt") for name in starts),
        sqrtSX=",".join([str(asd)] * len(starts)),
        Tsft=duration,
        fmin=band[0],
        Band=band[1] - band[0],
        randSeed=seed,
        outSFTdir=folder,
        outSingleSFT="TRUE",
        **options,
    )
    return str(folder / "*.sft")


def injection(source, window=None):
    """Makefakedata's words for a source, and for a transient `window` of (kind, GPS start, seconds)."""
    root = np.sqrt(source.h_plus**2 - source.h_cross**2)
    values = {"Alpha": source.ra, "Delta": source.dec, "Freq": source.f0, "refTime": source.ref_time}
    values |= {"h0": source.h_plus + root, "cosi": source.h_cross / (source.h_plus + root)}
    values |= {"psi": source.psi, "phi0": source.phi0}
    values |= {f"f{order}dot": rate for order, rate in enumerate(source.spindown, 1)}
    if orbit := source.binary:
        values |= {"orbitasini": orbit.asini, "orbitPeriod": orbit.period, "orbitTp": orbit.t_periapsis}
        values |= {"orbitEcc": orbit.ecc, "orbitArgp": orbit.argp}
    words = [f"{key}={value:.17g}" for key, value in values.items()]
    if window is not None:
        words.append("transientWindowType={};transientStartTime={:.0f};transientTau={:.0f}".format(*window))
    return "{" + ";".join(words) + "}"


def doppler(source):
    """A source's phase parameters in LALSuite's form."""
    lal, lalpulsar = _modules()
    point = lalpulsar.PulsarDopplerParams()
    point.Alpha, point.Delta = float(source.ra), float(source.dec)
    point.refTime = lal.LIGOTimeGPS(float(source.ref_time))
    point.fkdot = np.pad([source.f0, *source.spindown], (0, 6 - len(source.spindown)))
    if orbit := source.binary:
        point.asini, point.period, point.ecc, point.argp = orbit.asini, orbit.period, orbit.ecc, orbit.argp
        point.tp = lal.LIGOTimeGPS(float(orbit.t_periapsis))
    return point


class Fstat:
    """XLALComputeFstat on the SFT files `pattern`, for received frequencies within `band`."""

    def __init__(
        self, pattern, ephemeris, band, *, method="DEMOD_BEST", step=0.0, asd=None, during=None, **options
    ):
        lal, self.lalpulsar = _modules()
        times = self.lalpulsar.SFTConstraints()
        if during is not None:
            times.minStartTime, times.maxStartTime = (lal.LIGOTimeGPS(float(end)) for end in during)
        catalog = self.lalpulsar.SFTdataFind(pattern, times)
        settings = self.lalpulsar.FstatOptionalArgs(self.lalpulsar.FstatOptionalArgsDefaults)
        settings.FstatMethod = getattr(self.lalpulsar, f"FMETHOD_{method}")
        if asd is not None:
            floor = self.lalpulsar.MultiNoiseFloor()
            floor.length = self.lalpulsar.CountIFOsInCatalog(catalog)
            floor.sqrtSn[: floor.length] = asd
            settings.assumeSqrtSX = floor
        for name, value in options.items():
            setattr(settings, name, value)
        self.ephemeris = _tables(ephemeris)
        self.input = self.lalpulsar.CreateFstatInput(catalog, *band, step, self.ephemeris, settings)
        self.results = self.lalpulsar.FstatResults()

    def compute(self, point, size=1):
        """2F at `size` frequencies from that of `point`. The next call overwrites it."""
        self.lalpulsar.ComputeFstat(self.results, self.input, point, size, self.lalpulsar.FSTATQ_2F)
        return self.results.twoF

    def __call__(self, source, size=1):
        return np.array(self.compute(doppler(source), size), float)


_COORDINATES = {"f0": "FREQ", "fdot": "F1DOT", "fddot": "F2DOT", "ra": "ALPHA", "dec": "DELTA"}
_COORDINATES |= {"asini": "ASINI", "period": "PORB", "t_asc": "TASC", "kappa": "KAPPA", "eta": "ETA"}


def scaled_error(ours, theirs):
    """The largest difference between two metrics, each element scaled by the diagonal."""
    size = np.sqrt(np.diag(theirs))
    return np.abs((ours - theirs) / np.outer(size, size)).max()


def phase_metric(source, noise, start, duration, params, ephemeris):
    """XLALComputeDopplerPhaseMetric. `noise` maps each detector to its amplitude spectral density."""
    lal, lalpulsar = _modules()
    job = lalpulsar.DopplerMetricParams()
    job.coordSys.dim = len(params)
    for index, name in enumerate(params):
        job.coordSys.coordIDs[index] = getattr(lalpulsar, f"DOPPLERCOORD_{_COORDINATES[name]}")
    job.detMotionType = lalpulsar.DETMOTION_SPIN | lalpulsar.DETMOTION_ORBIT
    lal.SegListInit(job.segmentList)
    lal.SegListAppend(
        job.segmentList, lal.SegCreate(lal.LIGOTimeGPS(start), lal.LIGOTimeGPS(start + duration), 0)
    )
    lalpulsar.ParseMultiLALDetector(job.multiIFO, list(noise))
    job.multiNoiseFloor.length = len(noise)
    # Despite its name, this function takes the field as each detector's weight.
    job.multiNoiseFloor.sqrtSn[: len(noise)] = [asd**-2 for asd in noise.values()]
    job.signalParams.Doppler = doppler(source)
    job.projectCoord, job.approxPhase = -1, False
    result = lalpulsar.ComputeDopplerPhaseMetric(job, _tables(ephemeris))
    return np.array(result.g_ij.data)


def signal_phase(source, detector, times, ephemeris):
    """The phase at these whole GPS times, from the timing that LALSuite's F-statistic uses."""
    lal, lalpulsar = _modules()
    stamps, sky, point = lalpulsar.CreateTimestampVector(len(times)), lal.SkyPosition(), doppler(source)
    for index, time in enumerate(times):
        stamps.data[index] = lal.LIGOTimeGPS(int(time))
    sky.longitude, sky.latitude, sky.system = point.Alpha, point.Delta, lal.COORDINATESYSTEM_EQUATORIAL
    states = lalpulsar.GetDetectorStates(stamps, lalpulsar.GetSiteInfo(detector), _tables(ephemeris), 0.0)
    clock = lalpulsar.GetSSBtimes(states, sky, point.refTime, lalpulsar.SSBPREC_RELATIVISTIC)
    # The orbit is solved to a milliradian of phase, so a high frequency makes it precise.
    point.fkdot = np.pad([1e7], (0, 6))
    clock = lalpulsar.AddBinaryTimes(clock, point)
    tau = np.array(clock.DeltaT.data)
    rates = enumerate((source.f0, *source.spindown), 1)
    return 2 * np.pi * sum(rate * tau**order / math.factorial(order) for order, rate in rates)
