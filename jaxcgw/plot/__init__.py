"""Pictures of results. Each function returns a Matplotlib figure, and none touches pyplot or its backend."""

from jaxcgw.plot.banks import bank, convergence, coverage
from jaxcgw.plot.depth import limits
from jaxcgw.plot.figure import save_figure
from jaxcgw.plot.ladder import ladder
from jaxcgw.plot.posterior import corner
from jaxcgw.plot.scans import scan
from jaxcgw.plot.search import candidates
from jaxcgw.plot.spectra import spectrum
from jaxcgw.plot.tilings import mismatches
from jaxcgw.plot.transients import windows

__all__ = [
    "bank",
    "candidates",
    "convergence",
    "corner",
    "coverage",
    "ladder",
    "limits",
    "mismatches",
    "save_figure",
    "scan",
    "spectrum",
    "windows",
]
