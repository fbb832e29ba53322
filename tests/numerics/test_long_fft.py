import jax
import numpy as np
import pytest

from jaxcgw.numerics.long_fft import LongFFT


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize(
    ("length", "count"), [(1, 3), (60, 45), (81_000, 81_000), (184_320, 70_001), (67_500, 150_007)]
)
def test_the_transform_is_numpys_of_the_wrapped_samples(length, count, dtype, tolerance, rng):
    samples = rng.normal(size=(2, count, 2)).astype(dtype)
    samples = samples[..., 0] + 1j * samples[..., 1]
    found = jax.jit(lambda x: LongFFT.of(length, dtype)(x))(samples)
    wrapped = np.pad(samples, [(0, 0), (0, -count % length)]).reshape(2, -1, length).sum(axis=1)
    assert found.dtype == samples.dtype
    np.testing.assert_allclose(found, np.fft.fft(wrapped), rtol=0, atol=tolerance * count**0.5)
