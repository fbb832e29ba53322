"""From the last rung's templates to candidates: their peaks, and the record of the rungs that led there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxcgw.data.pieces import Pieces
from jaxcgw.detection.demodulation import match_pieces
from jaxcgw.model.antenna import polarisation_axes
from jaxcgw.model.source import Source
from jaxcgw.model.wave import Wave
from jaxcgw.pipeline.candidates import Candidate
from jaxcgw.pipeline.ladder.ascent import Cohort, Ladder
from jaxcgw.pipeline.ladder.rungs import Rung, rung_after
from jaxcgw.support.backend import jit
from jaxcgw.support.types import AnyArray


def with_rungs(found: Candidate, ladder: Ladder, last: Cohort, index: int) -> Candidate:
    """The candidate that came from a member of the last population, with its `ladder`."""
    timing, pieces, rungs = ladder.timing, ladder.scanner.pieces, list[Rung]()
    slots = timing.slots(pieces.splits)
    ancestors = [jax.tree.map(float, ladder.box.source(point)) for point in last.tracks[index, :-1]]
    each = zip(timing.lengths, timing.multiples, [*ancestors, None], last.survivors, strict=True)
    for length, multiple, ancestor, survivors in each:
        labels = np.unique(slots // multiple, return_inverse=True)[1]
        tried = (
            (one, jax.device_get(_summed(one, pieces, labels))) for one in (found.source, ancestor) if one
        )
        source, (two_f, segments) = max(tried, key=lambda one: one[1][0] - 4 * one[1][1])
        two_f = found.two_f if ancestor is None else float(two_f)
        rungs.append(
            rung_after(rungs, length, int(segments), source, two_f, len(ladder.box.low), int(survivors))
        )
    return found._with(ladder=tuple(rungs))


@jit(serial=True, quick=True)
def _summed(template: Source, pieces: Pieces, labels: Int[AnyArray, " pieces"]) -> tuple[Array, Array]:
    """2F over the pieces' segments, and how many of those hold data while the source is on."""
    template = template.replace(psi=0.0, phi0=0.0)
    wave, axes = Wave.of(template, pieces.obs, pieces.first), polarisation_axes(template, pieces.obs)
    terms = match_pieces(wave, axes, pieces.knots, pieces.rows)[0]
    sums = jax.tree.map(lambda term: jax.ops.segment_sum(term, labels, len(labels)), terms)
    return sums.two_f.sum(), jnp.count_nonzero(sums.aa + sums.bb)
