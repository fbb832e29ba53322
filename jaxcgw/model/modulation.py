"""Terms that add to a source's phase and scale its amplitude."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcgw.numerics.elementary import TAU
from jaxcgw.support.checks import array_module, positive, real
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import Real

_METHODS = ("phase", "amplitude", "breakpoints", "bandwidth")


class Modulation(Pytree):
    """A term of your own in a source's signal. Subclass it, and pass it in `Source(modulations=...)`.

    The annotated fields are the leaves of a pytree, so `jit`, `vmap` and `grad` reach them. Each is one
    number or a tuple of numbers; an array makes a batch, as in a `Source`. Write the methods with
    `jax.numpy`, element by element. `tau` is the source's own time since `ref_time`, in seconds.

    Raises:
        ValueError: If a field is not real and finite, or has the name of one of the four methods.

    Examples:
        >>> class Wobble(cgw.Modulation):
        ...     size: float
        ...     period: float
        ...
        ...     def phase(self, tau):
        ...         return self.size * jax.numpy.sin(2 * np.pi * tau / self.period)
        >>> source = cgw.Source(100.0, 1.0, 2.0, modulations=(Wobble(size=0.3, period=4e4),))
        >>> print(f"{source.modulations[0].phase(1e4):.2f} radians")
        0.30 radians
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if taken := [field.name for field in dataclasses.fields(cls) if field.name in _METHODS]:
            raise ValueError(f"{cls.__name__}'s field {taken[0]!r} hides the method of that name; rename it")
        if plain := [name for name in _METHODS if not callable(getattr(cls, name))]:
            raise ValueError(f"{cls.__name__}.{plain[0]} must be a method, not a value or a property")

    def __post_init__(self) -> None:
        def checked(path: jax.tree_util.KeyPath, leaf: Real) -> Real:
            return real(type(self).__name__ + jax.tree_util.keystr(path), leaf)

        self._store(**vars(jax.tree.map_with_path(checked, self)))

    def phase(self, tau: Float[Array, "*times"]) -> Real:
        """The term's part of the wave's phase.

        Args:
            tau: The source's times since `ref_time`, in seconds.

        Returns:
            Radians added to Phi, at each time. By default 0.
        """
        return jnp.zeros(jnp.shape(tau))

    def amplitude(self, tau: Float[Array, "*times"]) -> Real:
        """The term's part of the wave's amplitude.

        Args:
            tau: The source's times since `ref_time`, in seconds.

        Returns:
            A real factor on both polarisations, at each time. By default 1.
        """
        return jnp.ones(jnp.shape(tau))

    def breakpoints(self) -> Sequence[Real]:
        """Where `phase` or `amplitude` has a step or a kink.

        Integrals are cut there. The values may depend on the fields, but their number may not.

        Returns:
            The values of `tau`. By default there are none.
        """
        return ()

    def bandwidth(self) -> Real | None:
        """A bound on how far the term spreads a line to either side, steps and kinks apart.

        The spread is measured with or without a bound. A bound sets how closely the term is searched for
        narrow features, admits a spread of over about 5 Hz, and sizes arrays when the fields are traced.

        Returns:
            The bound in hertz or, by default, None.
        """
        return None


class Glitch(Modulation):
    """A sudden, lasting change in the wave's frequency, spin-down and phase, as in PyFstat.

    From `time` on, Phi gains `dphi + 2 pi (df x + dfdot x^2 / 2)`, where `x = tau - time`.

    Attributes:
        time: When it happens, in seconds of the source's time since `ref_time`.
        df: The step in the wave's frequency, in hertz: twice that in a triaxial star's spin.
        dfdot: The step in the wave's spin-down, in hertz a second; by default 0.
        dphi: The step in the wave's phase, in radians; by default 0.

    Raises:
        ValueError: If a field is not real and finite.

    Examples:
        >>> glitch = cgw.Glitch(time=4e4, df=2e-5)
        >>> source = cgw.Source(100.0, 1.0, 2.0, modulations=(glitch,))
        >>> print(f"{glitch.phase(9e4) / (2 * np.pi):.2f} cycles gained")
        1.00 cycles gained
    """

    time: Real
    df: Real
    dfdot: Real = 0.0
    dphi: Real = 0.0

    _origin = "time"

    def phase(self, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """Radians added to Phi: zero before `time`."""
        since = tau - self.time
        return jnp.where(since < 0, 0.0, self.dphi + TAU * since * (self.df + self.dfdot * since / 2))

    def breakpoints(self) -> tuple[Real]:
        """The glitch's time."""
        return (self.time,)


class Transient(Modulation):
    """A signal that lasts from `start` for `duration`: LALSuite's rectangular or exponential window.

    Attributes:
        start: When it begins, in seconds of the source's time since `ref_time`.
        duration: How long it lasts, in seconds.
        decay: If given, the amplitude falls as `exp(-(tau - start) / decay)` until the end. LALSuite ends its
            exponential window at `duration = 3 * decay`.

    Raises:
        ValueError: If a field is not real and finite, or `duration` or `decay` is not positive.

    Examples:
        >>> window = cgw.Transient(start=1e4, duration=3e4, decay=1e4)
        >>> source = cgw.Source(100.0, 1.0, 2.0, modulations=(window,))
        >>> print(window.amplitude(np.array([0, 1e4, 2e4, 4e4])).round(3))
        [0.    1.    0.368 0.   ]
    """

    start: Real
    duration: Real
    decay: Real | None = None

    _origin = "start"

    def __post_init__(self) -> None:
        self._store(
            start=real("Transient.start", self.start),
            duration=positive("Transient.duration", self.duration),
            decay=None if self.decay is None else positive("Transient.decay", self.decay),
        )

    def amplitude(self, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The window: zero before `start`, and from `start + duration` on."""
        since = tau - self.start
        off = (since < 0) | (since >= self.duration)
        valid = (self.duration > 0) & ~jnp.isnan(since)
        level = 1.0
        if self.decay is not None:
            level, valid = jnp.exp(-jnp.where(off, 0.0, since) / self.decay), valid & (self.decay > 0)
        return jnp.where(off, 0.0, level) * jnp.where(valid, 1.0, jnp.nan)

    def breakpoints(self) -> tuple[Real, Real]:
        """The window's two ends."""
        return self.start, self.start + self.duration


class ScaledPhase(Modulation):
    """`term` as it acts on a line at `ratio` times the frequency that it was written for."""

    term: Modulation
    ratio: Real

    def phase(self, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The term's phase, times the ratio."""
        return phase_of(self.term, tau) * self.ratio

    def amplitude(self, tau: Float[Array, "*times"]) -> Real:
        """The term's own amplitude."""
        return self.term.amplitude(tau)

    def breakpoints(self) -> Sequence[Real]:
        """The term's own breakpoints."""
        return self.term.breakpoints()

    def bandwidth(self) -> Real | None:
        """The term's bound, widened if its phase is."""
        bound = self.term.bandwidth()
        return None if bound is None else bound * array_module(self.ratio).maximum(self.ratio, 1)


class Retimed(Modulation):
    """`term` for a `ref_time` that is `lapse` seconds later than the one that it was written for."""

    term: Modulation
    lapse: Real

    def phase(self, tau: Float[Array, "*times"]) -> Real:
        """The term's phase at the same moment."""
        return self.term.phase(tau + self.lapse)

    def amplitude(self, tau: Float[Array, "*times"]) -> Real:
        """The term's amplitude at the same moment."""
        return self.term.amplitude(tau + self.lapse)

    def breakpoints(self) -> Sequence[Real]:
        """The term's breakpoints, from the new time."""
        return [time - self.lapse for time in jax.tree.leaves(self.term.breakpoints())]

    def bandwidth(self) -> Real | None:
        """The term's own bound."""
        return self.term.bandwidth()


def retimed(term: Modulation, lapse: Real) -> Modulation:
    """The same term, for a `ref_time` that is `lapse` seconds later. The library's own keep their class."""
    if (origin := vars(type(term)).get("_origin")) is not None:
        return term.replace(**{origin: getattr(term, origin) - lapse})
    return term.replace(lapse=term.lapse + lapse) if isinstance(term, Retimed) else Retimed(term, lapse)


def scale_phase(term: Modulation, ratio: Real) -> Modulation:
    """A term with `ratio` times the phase of `term`, and the same amplitude."""
    if type(term) is Glitch:
        return term.replace(df=ratio * term.df, dfdot=ratio * term.dfdot, dphi=ratio * term.dphi)
    return term if type(term).phase is Modulation.phase else ScaledPhase(term, ratio)


def check_modulations(terms: Sequence[Modulation]) -> tuple[Modulation, ...]:
    """Check that `terms` is a sequence of modulations, and return it as a tuple."""
    if not isinstance(terms, tuple | list) or not all(isinstance(term, Modulation) for term in terms):
        raise ValueError(
            f"modulations must be a tuple of Modulations, such as (Glitch(4e4, 1e-5),), got {terms!r:.60}"
        )
    return tuple(terms)


def changes_amplitude(term: Modulation) -> bool:
    """Whether the term's class has an `amplitude` of its own."""
    return type(term).amplitude is not Modulation.amplitude


def phase_of(term: Modulation, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
    """`term.phase(tau)`, checked, as floats shaped like `tau`."""
    return _elementwise(term, "phase", term.phase(tau), tau)


def amplitude_of(term: Modulation, tau: Float[Array, "*times"]) -> Float[Array, "*times"]:
    """`term.amplitude(tau)`, checked, as floats shaped like `tau`."""
    return _elementwise(term, "amplitude", term.amplitude(tau), tau)


def breakpoints_of(term: Modulation) -> Float[Array, " breakpoints"]:
    """`term.breakpoints()` as one array."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(term.breakpoints()))])


def _elementwise(term: Modulation, method: str, values: Real | None, tau: Array) -> Array:
    if values is None or jnp.iscomplexobj(values) or jnp.shape(values) not in ((), jnp.shape(tau)):
        got = "None" if values is None else f"{jnp.result_type(values)} of shape {jnp.shape(values)}"
        raise ValueError(
            f"{type(term).__name__}.{method} must return one real number for each tau, "
            f"but gave {got} for tau of shape {jnp.shape(tau)}"
        )
    return jnp.broadcast_to(jnp.asarray(values, float), jnp.shape(tau))
