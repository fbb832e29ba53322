"""How much each segment counts in a search that ends on a ladder.

A signal adds to a segment's 2F in proportion to the noise weight of its data, so the most sensitive sum
weights each by that. Such a sum is not chi-squared, so it only chooses templates, and never judges one.
"""

import numpy as np
from jaxtyping import Float

from jaxcgw.data.streams import Streams


def scaled_weights(totals: Float[np.ndarray, " segments"]) -> Float[np.ndarray, " segments"]:
    """Weights w for which the sum of `4 + w (2F - 4)` has the plain sum's mean and variance in noise."""
    return totals / np.sqrt(np.mean(totals**2))


def segment_weights(data: Streams, coherence_time: float) -> Float[np.ndarray, " segments"]:
    """Those of the segments that hold data."""
    segments = data.segments(coherence_time)
    each = zip(segments.labels, data.streams, strict=True)
    totals = [np.bincount(labels, stream.weights, segments.count + 1) for labels, stream in each]
    return scaled_weights(np.sum(totals, axis=0)[:-1])
