"""How many templates a search needs, without building the bank."""

from typing import Literal

from jaxcgw.banks.starts.grid import Grid
from jaxcgw.banks.starts.lattice import plain_lattice
from jaxcgw.geometry.ellipsoid import Ellipsoid
from jaxcgw.geometry.region import Region
from jaxcgw.geometry.sky import SkyMaximize, radius_for, sky_of
from jaxcgw.model.observation import Network
from jaxcgw.support.checks import one_of


def count_templates(
    obs: Network,
    f0: float,
    min_ff: float,
    *,
    maximize: SkyMaximize = "phase",
    method: Literal["lattice", "grid"] = "lattice",
    region: Region = None,
) -> int:
    """The number of sky templates that `place_templates` would use, in a second or so however many they are.

    Args:
        obs: An observation, or a tuple of them.
        f0: The highest frequency to be searched.
        min_ff: The least fitting factor that any direction may have.
        maximize: What the search maximises over: "none", "phase", "frequency" or "fstat".
        method: "lattice", a hexagonal covering, or "grid", equal steps in theta and in phi. The few templates
            that the proof adds, near the Sun or where the antenna pattern turns fastest, are not counted.
        region: A `SkyDisc` or a `SkyBox`, or None for the whole sky.

    Returns:
        The number of templates.

    Raises:
        ValueError: If an argument is out of range, or is traced.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> for method in ("grid", "lattice"):
        ...     print(method, cgw.count_templates(obs, 100.0, 0.97, maximize="frequency", method=method))
        grid 10824
        lattice 981
    """
    one_of("method", method, ("lattice", "grid"))
    radius = radius_for(min_ff, maximize)
    if maximize != "fstat":
        return count_covering(sky_of(obs, f0, maximize, region).scaled(1 / radius), method, region)
    # The other modes do without SciPy, which is slow to import.
    from jaxcgw.banks.overlaps.local_metric import fstat_geometry
    from jaxcgw.banks.overlaps.sampled import SampledSky

    sky = fstat_geometry(SampledSky.of(obs, f0, maximize, region)).ellipsoid
    return count_covering(sky.scaled(1 / radius), method, region)


def count_covering(sky: Ellipsoid, method: str, region: Region) -> int:
    """The size of the grid, or else of the lattice, that covers the patch with unit balls."""
    return (Grid.covering(sky, region) if method == "grid" else plain_lattice(sky)).count()
