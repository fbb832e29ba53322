"""Differentiable modelling of continuous gravitational waves in JAX.

Each public name is imported on first use, so importing the package costs nothing and leaves JAX alone.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_PUBLIC = {
    "numerics.bessel": ("bessel_j",),
    "model.binary": ("Binary",),
    "model.detector": ("Detector",),
    "model.observation": ("Observation",),
    "model.precession": ("precessing_star",),
    "model.signal": ("antenna_pattern", "delay", "phase", "frequency", "response"),
    "model.sky": ("ecliptic_from_equatorial", "equatorial_from_ecliptic"),
    "model.source": ("Source",),
    "fourier.grid": ("FrequencyGrid",),
    "fourier.spectrum": ("fm_spectrum", "spectrum", "sidebands"),
    "fourier.windows": ("window_spectra", "stacked_power"),
    "matching.fitting": ("fitting_factor",),
    "matching.noise": ("noise_curve", "AnalyticPSD", "TabulatedPSD"),
    "matching.scan": ("sky_scan",),
    "matching.sensitivity": ("inner_product", "snr", "detectable_amplitude"),
    "banks.bank": ("Bank", "Step"),
    "matching.best_fit": ("best_fit", "BestFit"),
    "banks.counting": ("count_templates",),
    "banks.starts.lattice": ("SkyLattice",),
    "geometry.metric": ("sky_metric", "metric"),
    "banks.placement": ("place_templates", "cover_sphere"),
    "geometry.region": ("SkyDisc", "SkyBox"),
    "matching.symmetry": ("sky_mirrors", "Mirror"),
    "detection.amplitudes": ("estimate_amplitudes", "Amplitudes"),
    "pipeline.candidates": ("Candidate", "Candidates"),
    "data.series": ("SFTs", "Heterodyned"),
    "pipeline.search": ("search",),
    "data.simulate": ("simulate",),
    "detection.scan": ("fstat_scan",),
    "detection.statistic": ("fstat", "fstat_band"),
    "model.modulation": ("Modulation", "Glitch", "Transient"),
    "data.prepared": ("prepare", "Prepared"),
    "banks.fitting": ("bank_fitting_factor", "best_match"),
    "geometry.space": ("Space",),
    "banks.tiling": ("Tiling",),
    "banks.tile": ("tile",),
    "detection.log_likelihood": ("log_likelihood",),
    "inference.posterior": ("posterior",),
    "inference.result": ("Posterior",),
    "inference.sensitivity": ("sensitivity",),
    "pipeline.follow_up": ("follow_up",),
    "pipeline.ladder.rungs": ("Rung",),
    "data.strain": ("Strain",),
    "io.strain": ("make_sfts",),
    "io.asd": ("read_asd",),
    "io.candidates": ("write_candidates", "read_candidates"),
    "io.heterodyned": ("read_heterodyned",),
    "io.par": ("read_par", "ParFileWarning"),
    "io.sft": ("read_sfts", "write_sfts"),
    "io.sky_list": ("read_sky_list", "write_sky_list"),
    "pipeline.planning.optimum": ("plan_search",),
    "pipeline.planning.plan": ("Plan",),
    "pipeline.limits.bands": ("upper_limits",),
    "pipeline.limits.result": ("UpperLimits",),
    "io.line_list": ("read_line_list",),
    "model.timing": ("TimingModel",),
    "detection.windows": ("fstat_windows", "transient_odds"),
    "io.heterodyne": ("heterodyne",),
}
_SUBPACKAGES = ("plot", "sahay2001")
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

if TYPE_CHECKING:
    from jaxcgw import plot as plot, sahay2001 as sahay2001
    from jaxcgw.banks.bank import Bank as Bank, Step as Step
    from jaxcgw.banks.counting import count_templates as count_templates
    from jaxcgw.banks.fitting import bank_fitting_factor as bank_fitting_factor, best_match as best_match
    from jaxcgw.banks.placement import cover_sphere as cover_sphere, place_templates as place_templates
    from jaxcgw.banks.starts.lattice import SkyLattice as SkyLattice
    from jaxcgw.banks.tile import tile as tile
    from jaxcgw.banks.tiling import Tiling as Tiling
    from jaxcgw.data.prepared import Prepared as Prepared, prepare as prepare
    from jaxcgw.data.series import Heterodyned as Heterodyned, SFTs as SFTs
    from jaxcgw.data.simulate import simulate as simulate
    from jaxcgw.data.strain import Strain as Strain
    from jaxcgw.detection.amplitudes import (
        Amplitudes as Amplitudes,
        estimate_amplitudes as estimate_amplitudes,
    )
    from jaxcgw.detection.log_likelihood import log_likelihood as log_likelihood
    from jaxcgw.detection.scan import fstat_scan as fstat_scan
    from jaxcgw.detection.statistic import fstat as fstat, fstat_band as fstat_band
    from jaxcgw.detection.windows import fstat_windows as fstat_windows, transient_odds as transient_odds
    from jaxcgw.fourier.grid import FrequencyGrid as FrequencyGrid
    from jaxcgw.fourier.spectrum import (
        fm_spectrum as fm_spectrum,
        sidebands as sidebands,
        spectrum as spectrum,
    )
    from jaxcgw.fourier.windows import stacked_power as stacked_power, window_spectra as window_spectra
    from jaxcgw.geometry.metric import metric as metric, sky_metric as sky_metric
    from jaxcgw.geometry.region import SkyBox as SkyBox, SkyDisc as SkyDisc
    from jaxcgw.geometry.space import Space as Space
    from jaxcgw.inference.posterior import posterior as posterior
    from jaxcgw.inference.result import Posterior as Posterior
    from jaxcgw.inference.sensitivity import sensitivity as sensitivity
    from jaxcgw.io.asd import read_asd as read_asd
    from jaxcgw.io.candidates import read_candidates as read_candidates, write_candidates as write_candidates
    from jaxcgw.io.heterodyne import heterodyne as heterodyne
    from jaxcgw.io.heterodyned import read_heterodyned as read_heterodyned
    from jaxcgw.io.line_list import read_line_list as read_line_list
    from jaxcgw.io.par import ParFileWarning as ParFileWarning, read_par as read_par
    from jaxcgw.io.sft import read_sfts as read_sfts, write_sfts as write_sfts
    from jaxcgw.io.sky_list import read_sky_list as read_sky_list, write_sky_list as write_sky_list
    from jaxcgw.io.strain import make_sfts as make_sfts
    from jaxcgw.matching.best_fit import BestFit as BestFit, best_fit as best_fit
    from jaxcgw.matching.fitting import fitting_factor as fitting_factor
    from jaxcgw.matching.noise import (
        AnalyticPSD as AnalyticPSD,
        TabulatedPSD as TabulatedPSD,
        noise_curve as noise_curve,
    )
    from jaxcgw.matching.scan import sky_scan as sky_scan
    from jaxcgw.matching.sensitivity import (
        detectable_amplitude as detectable_amplitude,
        inner_product as inner_product,
        snr as snr,
    )
    from jaxcgw.matching.symmetry import Mirror as Mirror, sky_mirrors as sky_mirrors
    from jaxcgw.model.binary import Binary as Binary
    from jaxcgw.model.detector import Detector as Detector
    from jaxcgw.model.modulation import Glitch as Glitch, Modulation as Modulation, Transient as Transient
    from jaxcgw.model.observation import Observation as Observation
    from jaxcgw.model.precession import precessing_star as precessing_star
    from jaxcgw.model.signal import (
        antenna_pattern as antenna_pattern,
        delay as delay,
        frequency as frequency,
        phase as phase,
        response as response,
    )
    from jaxcgw.model.sky import (
        ecliptic_from_equatorial as ecliptic_from_equatorial,
        equatorial_from_ecliptic as equatorial_from_ecliptic,
    )
    from jaxcgw.model.source import Source as Source
    from jaxcgw.model.timing import TimingModel as TimingModel
    from jaxcgw.numerics.bessel import bessel_j as bessel_j
    from jaxcgw.pipeline.candidates import Candidate as Candidate, Candidates as Candidates
    from jaxcgw.pipeline.follow_up import follow_up as follow_up
    from jaxcgw.pipeline.ladder.rungs import Rung as Rung
    from jaxcgw.pipeline.limits.bands import upper_limits as upper_limits
    from jaxcgw.pipeline.limits.result import UpperLimits as UpperLimits
    from jaxcgw.pipeline.planning.optimum import plan_search as plan_search
    from jaxcgw.pipeline.planning.plan import Plan as Plan
    from jaxcgw.pipeline.search import search as search
else:
    __all__ = sorted([*_HOMES, *_SUBPACKAGES])

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
