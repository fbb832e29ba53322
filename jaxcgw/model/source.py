"""The source of a continuous wave."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import numpy as np

from jaxcgw.model.binary import Binary
from jaxcgw.model.constants import MAX_FREQUENCY
from jaxcgw.model.modulation import Modulation, check_modulations, retimed
from jaxcgw.model.sky import ecliptic_from_equatorial, equatorial_from_ecliptic
from jaxcgw.model.timing import TimingModel
from jaxcgw.numerics.compensated import taylor_sum, two_sum
from jaxcgw.numerics.elementary import TAU, fractional
from jaxcgw.support.checks import array_module, concrete, eagerly, positive, real, require_x64
from jaxcgw.support.pytree import Pytree
from jaxcgw.support.types import Real


def check_frequency(name: str, value: Real) -> Real:
    """Check a wave's frequency against the model's limit."""
    rule = f"above 0 and at most {MAX_FREQUENCY:.0f} Hz"
    return real(name, value, rule, lambda x: (x > 0) & (x <= MAX_FREQUENCY))


class Source(Pytree):
    """One continuous wave, as it arrives at the solar system's barycentre.

    If any field is an array, all are broadcast to one shape, ready for `jax.vmap`. Such a batch has a length
    and can be indexed, as an array of that shape can.

    Its phase is `Phi = phi0 + 2 pi (f0 tau + fdot tau^2 / 2 + ...)`, where `tau` is the source's time since
    `ref_time`. A detector records `F+ h_plus cos(Phi) + Fx h_cross sin(Phi)`.

    Only `f0`, `theta` and `phi` are required. By default both amplitudes are 1, `psi` and `phi0` are 0, and
    there is no spin-down, orbit or modulation.

    Attributes:
        f0: The wave's frequency at `ref_time`, in hertz: twice the spin frequency of a triaxial star.
        theta: Ecliptic colatitude, in radians.
        phi: Ecliptic longitude, in radians.
        psi: Polarisation angle, in radians.
        h_plus: Amplitude of the plus polarisation.
        h_cross: Amplitude of the cross polarisation.
        phi0: Phase at `ref_time`, in radians.
        spindown: Time derivatives of the frequency at `ref_time`: (fdot, fddot, ...).
        ref_time: Barycentric time, in GPS seconds (or model time, for a circular observation). None means the
            time of the wavefront that reaches the first detector at t = 0.
        binary: The source's orbit, if it has one.
        modulations: Terms that add to the phase and scale the amplitude: `Glitch`, `Transient`, or your own
            subclasses of `Modulation`.
        timing: A pulsar's proper motion, parallax and changing orbit, if it has them.

    Raises:
        ValueError: If a field is out of range, the shapes do not broadcast, or a subclass adds fields.

    Examples:
        >>> source = cgw.Source(f0=100.0, theta=1.0, phi=2.0, spindown=(-1e-10,))
        >>> source.replace(f0=50.0).f0
        50.0
        >>> batch = cgw.Source(f0=100.0, theta=np.linspace(0, 3, 5), phi=2.0)
        >>> print(len(batch), batch[2].theta, len(batch[batch.theta > 1]))
        5 1.5 3
    """

    f0: Real
    theta: Real
    phi: Real
    psi: Real = 0.0
    h_plus: Real = 1.0
    h_cross: Real = 1.0
    phi0: Real = 0.0
    spindown: Sequence[Real] = ()
    ref_time: Real | None = None
    binary: Binary | None = None
    modulations: Sequence[Modulation] = ()
    timing: TimingModel | None = None

    def __post_init__(self) -> None:
        _refuse_extra_fields(self)
        if not isinstance(self.spindown, Sequence) and not getattr(self.spindown, "ndim", 0):
            raise ValueError(f"spindown must be a sequence such as (fdot,), got {self.spindown!r}")
        if not isinstance(self.binary, Binary | None):
            raise ValueError(f"binary must be a Binary or None, got {self.binary!r:.60}")
        if not isinstance(self.timing, TimingModel | None):
            raise ValueError(f"timing must be a TimingModel or None, got {self.timing!r:.60}")
        plain = ("theta", "phi", "psi", "h_plus", "h_cross", "phi0")
        self._store(
            f0=check_frequency("f0", self.f0),
            spindown=tuple(real("spindown", term) for term in self.spindown),
            ref_time=None if self.ref_time is None else real("ref_time", self.ref_time),
            modulations=check_modulations(self.modulations),
            **{name: real(name, getattr(self, name)) for name in plain},
        )
        shapes = {np.shape(leaf) for leaf in jax.tree.leaves(self)}
        if len(shapes) > 1:
            try:
                shape = np.broadcast_shapes(*shapes)
            except ValueError:
                raise ValueError(f"a Source's fields must broadcast, got shapes {sorted(shapes)}") from None
            self._store(**vars(jax.tree.map(lambda x: array_module(x).broadcast_to(x, shape), self)))

    def __bool__(self) -> Literal[True]:
        return True

    def __len__(self) -> int:
        return self._batch_shape()[0]

    def __getitem__(self, index: Any) -> Self:
        shape = self._batch_shape()
        if array_module(index) is np:
            np.broadcast_to(False, shape)[index]  # raises IndexError, where a JAX array would clip the index

        def take(leaf: Real) -> Real:
            xp = jax.numpy if isinstance(leaf, jax.Array) else array_module(index)
            return xp.broadcast_to(leaf, shape)[index]

        return jax.tree.map(take, self)

    def _batch_shape(self) -> tuple[int, ...]:
        """After `vmap` or a tree map, only some leaves may have it."""
        if not (shape := np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))):
            raise TypeError("a single Source has no length and no index; a batch has an array in some field")
        return shape

    @classmethod
    def from_equatorial(
        cls,
        f0: Real,
        ra: Real,
        dec: Real,
        *,
        h0: Real = 1.0,
        cosi: Real = 1.0,
        psi: Real = 0.0,
        phi0: Real = 0.0,
        spindown: Sequence[Real] = (),
        ref_time: Real | None = None,
        binary: Binary | None = None,
        modulations: Sequence[Modulation] = (),
    ) -> Self:
        """A source from LALSuite's parameters.

        The amplitudes are `h_plus = h0 (1 + cosi^2) / 2` and `h_cross = h0 cosi`.

        Args:
            f0: The wave's frequency at `ref_time`, in hertz.
            ra: ICRS right ascension, in radians.
            dec: ICRS declination, in radians.
            h0: The strain amplitude.
            cosi: The cosine of the angle between the star's spin axis and the line of sight.
            psi: Polarisation angle, in radians.
            phi0: Phase at `ref_time`, in radians.
            spindown: Time derivatives of the frequency: (fdot, fddot, ...).
            ref_time: As in `Source`.
            binary: The source's orbit, if it has one.
            modulations: As in `Source`.

        Returns:
            The source, with its direction in ecliptic coordinates.

        Raises:
            ValueError: As `Source` does; or if `h0` is negative, or `cosi` or `dec` is out of range.

        Examples:
            >>> source = cgw.Source.from_equatorial(100.0, ra=1.0, dec=0.5, h0=2.0, cosi=0.5)
            >>> source.h_plus, source.h_cross
            (1.25, 1.0)
        """
        h0 = real("h0", h0, "zero or more", lambda x: x >= 0)
        cosi = real("cosi", cosi, "between -1 and 1", lambda x: abs(x) <= 1)
        theta, phi = ecliptic_from_equatorial(ra, dec)
        h_plus, h_cross = h0 * (1 + cosi**2) / 2, h0 * cosi
        return cls(f0, theta, phi, psi, h_plus, h_cross, phi0, spindown, ref_time, binary, modulations)

    def at(self, ref_time: Real) -> Self:
        """The same signal, described at another reference time. A batch gives a batch.

        Args:
            ref_time: Barycentric time, on the clock of the source's own `ref_time`.

        Returns:
            The source with its frequency, spin-downs and `phi0` then, and its modulations timed from then.

        Raises:
            ValueError: If the source has no `ref_time`, or its frequency would leave the model's range.

        Examples:
            >>> source = cgw.Source(100.0, 1.0, 2.0, spindown=(-1e-9,), ref_time=1e9)
            >>> print(f"{source.at(1.1e9).f0:.6f} Hz")
            99.900000 Hz
        """
        require_x64()
        if self.ref_time is None:
            raise ValueError(
                "the source's phase is timed from the start of any data; give it a ref_time first"
            )
        ref_time = real("ref_time", ref_time)
        cycles, (f0, *spindown) = eagerly(_advanced, (self.f0, *self.spindown), self.ref_time, ref_time)
        terms = [retimed(term, ref_time - self.ref_time) for term in self.modulations]
        phi0 = (self.phi0 + TAU * cycles) % TAU
        return self.replace(f0=f0, spindown=spindown, phi0=phi0, ref_time=ref_time, modulations=terms)

    @property
    def ra(self) -> Real:
        """ICRS right ascension, in [0, 2 pi)."""
        return equatorial_from_ecliptic(self.theta, self.phi)[0]

    @property
    def dec(self) -> Real:
        """ICRS declination."""
        return equatorial_from_ecliptic(self.theta, self.phi)[1]


@jax.jit
def _advanced(rates: tuple[Real, ...], begin: Real, end: Real) -> tuple[Real, Sequence[Real]]:
    """The fraction of a cycle that passes between two times, and the frequency and its derivatives after."""
    *terms, begin, end = jax.numpy.broadcast_arrays(*rates, begin, end)
    step = two_sum(end, -begin)
    whole, rest = taylor_sum(terms, step)
    later = [rate + taylor_sum(terms[order:], step)[0] for order, rate in enumerate(terms, 1)]
    return fractional(whole) + rest, later


def _refuse_extra_fields(source: Source) -> None:
    if type(source) is Source:
        return
    if extra := dataclasses.fields(source)[len(dataclasses.fields(Source)) :]:
        raise ValueError(
            f"{type(source).__name__} adds the field {extra[0].name!r} to Source, which the signal would "
            "ignore. Subclass Modulation instead, and pass it as Source(..., modulations=(term,))"
        )


Signal = Source | Sequence[Source]
"""One source, or the components of an N-component signal."""


def single(source: object, name: str = "source") -> Source:
    """Check that `source` is one source, not a batch or a tuple of them."""
    if not isinstance(source, Source):
        raise ValueError(f"{name} must be one Source, got {type(source).__name__}")
    _refuse_extra_fields(source)
    if shapes := [np.shape(leaf) for leaf in jax.tree.leaves(source) if getattr(leaf, "ndim", 0)]:
        hint = ". To give one modulation several numbers, use a tuple" if source.modulations else ""
        raise ValueError(f"{name} holds a batch of shape {shapes[0]}; map over it with jax.vmap{hint}")
    return source


def singles(batch: Source) -> list[Source]:
    """Each source of a known batch of one axis, in Python floats."""
    return [jax.tree.map(float, batch[index]) for index in range(len(batch))]


def components(signal: Signal, name: str = "source") -> tuple[Source, ...]:
    """A signal as a tuple of single sources."""
    parts = tuple(signal) if isinstance(signal, tuple | list) else (signal,)
    if not parts:
        raise ValueError(f"{name} must hold at least one Source")
    return tuple(single(part, name) for part in parts)


def check_bound(source: Source, f_max: float | None) -> Source:
    """Hold a source to the caller's promise that `f0` is at most `f_max`. A traced one is NaN past it."""
    if f_max is None:
        return source
    if concrete(f_max) is None:
        raise ValueError("f_max sets an array's size, so it cannot be traced")
    f_max = positive("f_max", f_max)
    f0 = real("f0", source.f0, f"at most f_max = {f_max:g}", lambda x: x <= f_max)
    return (
        source
        if concrete(f0) is not None
        else source.replace(f0=f0 * jax.numpy.where(f0 <= f_max, 1, np.nan))
    )
