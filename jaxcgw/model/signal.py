"""The signal in the time domain. `t` is in seconds from the observation's epoch, and has any shape."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.model.antenna import amplitude, beam
from jaxcgw.model.observation import Observation, one_detector
from jaxcgw.model.source import Signal, Source, components, single
from jaxcgw.model.wave import Wave
from jaxcgw.numerics.elementary import TAU, fractional, phasor
from jaxcgw.support.checks import require_x64
from jaxcgw.support.types import Real

_BLOCK = 2.0**32


def _times(obs: Observation, t: Real) -> Real:
    require_x64()
    return one_detector(obs).check_times(t)


def antenna_pattern(
    source: Source, obs: Observation, t: Real
) -> tuple[Float[Array, "*t"], Float[Array, "*t"]]:
    """The antenna (beam) pattern: how strongly a detector responds to each polarisation.

    Args:
        source: One source. Only its direction and `psi` count.
        obs: One observation.
        t: Seconds from the observation's epoch, of any shape.

    Returns:
        `(F+, Fx)`, each shaped as `t`.

    Raises:
        ValueError: If `t` is not finite or is outside the ephemeris, or `source` or `obs` is a batch.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> plus, cross = cgw.antenna_pattern(source, obs, 3600.0)
        >>> print(f"{plus:.3f}, {cross:.3f}")
        -0.096, 0.174
    """
    return _antenna_pattern(single(source), obs, _times(obs, t))


def delay(source: Source, obs: Observation, t: Real) -> Float[Array, "*t"]:
    """A wavefront's arrival time at the solar system's barycentre, less that at the detector.

    It is the Roemer delay `n . r / c`, for the source's direction `n` and the detector's position `r`. With
    an ephemeris, the Einstein and Shapiro delays are added. A binary's own delay is not part of it.

    Args:
        source: One source. Only its direction counts, with any proper motion and parallax.
        obs: One observation.
        t: Seconds from the observation's epoch, of any shape.

    Returns:
        The delay in seconds, shaped as `t`.

    Raises:
        ValueError: If `t` is not finite or is outside the ephemeris, or `source` or `obs` is a batch.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> print(f"{cgw.delay(source, obs, 3600.0):.3f} s")
        99.065 s
    """
    return _delay(single(source), obs, _times(obs, t))


def phase(source: Source, obs: Observation, t: Real) -> Float[Array, "*t"]:
    """The phase that a detector receives.

        Phi = phi0 + 2 pi (f0 tau + fdot tau^2 / 2 + ...)

    Here `tau` is the source's time since `ref_time`. The phase of the source's modulations is included. Of
    the cycles between `ref_time` and the epoch, whole blocks of 2^32 are left out, so that a distant
    reference time leaves digits for the rest.

    Args:
        source: One source.
        obs: One observation.
        t: Seconds from the observation's epoch, of any shape.

    Returns:
        Phi in radians, unwrapped, and shaped as `t`.

    Raises:
        ValueError: If `t` is not finite or is outside the ephemeris, or `source` or `obs` is a batch.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> print(f"{cgw.phase(source, obs, 3600.0) / (2 * np.pi):.1f} cycles in an hour")
        359970.8 cycles in an hour
    """
    return _phase(single(source), obs, _times(obs, t))


def frequency(source: Source, obs: Observation, t: Real) -> Float[Array, "*t"]:
    """The frequency that a detector receives: the rate of change of `phase`, over 2 pi.

    Args:
        source: One source.
        obs: One observation.
        t: Seconds from the observation's epoch, of any shape.

    Returns:
        The frequency in hertz, shaped as `t`.

    Raises:
        ValueError: If `t` is not finite or is outside the ephemeris, or `source` or `obs` is a batch.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> print(f"{cgw.frequency(source, obs, 3600.0):.5f} Hz")
        99.99189 Hz
    """
    return _frequency(single(source), obs, _times(obs, t))


def response(source: Signal, obs: Observation, t: Real) -> Float[Array, "*t"]:
    """The strain that a detector records.

        h(t) = F+ h_plus cos(Phi) + Fx h_cross sin(Phi)

    A signal's components are summed. Each is scaled by the amplitudes of its modulations.

    Args:
        source: A source, or a tuple of components.
        obs: One observation.
        t: Seconds from the observation's epoch, of any shape.

    Returns:
        The strain, shaped as `t`.

    Raises:
        ValueError: If `t` is not finite or is outside the ephemeris, or `source` or `obs` is a batch.

    Examples:
        >>> obs = cgw.Observation.from_gps("H1", 1238166018, 86400)
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0)
        >>> strain = cgw.response(source, obs, np.arange(4096) / 4096)  # one second
        >>> print(np.abs(np.fft.rfft(strain)).argmax(), "Hz")
        100 Hz
    """
    return _response(components(source), obs, _times(obs, t))


@jax.jit
def _antenna_pattern(source: Source, obs: Observation, t: Array) -> tuple[Array, Array]:
    return beam(source, obs, obs.earth.state(t))


@jax.jit
def _delay(source: Source, obs: Observation, t: Array) -> Array:
    return Wave.of(source, obs).to_barycentre(t, obs.locate(t))


@jax.jit
def _phase(source: Source, obs: Observation, t: Array) -> Array:
    wave = Wave.of(source, obs)
    return TAU * (wave.f0 * t + (wave.baseband(t) + fractional(wave.turns / _BLOCK) * _BLOCK))


@jax.jit
def _frequency(source: Source, obs: Observation, t: Array) -> Array:
    wave = Wave.of(source, obs)
    return wave.f0 + wave.frequency_shift(t)


@jax.jit
def _response(sources: tuple[Source, ...], obs: Observation, t: Array) -> Array:
    def part(source: Source) -> Array:
        wave = Wave.of(source, obs)
        strain = amplitude(source, obs, t) * phasor(wave.cycles(t))
        return strain * wave.envelope(t) if source.modulations else strain

    return jnp.real(sum(map(part, sources)))
