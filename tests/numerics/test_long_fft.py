import jax
import numpy as np
import pytest

from jaxcgw.numerics.long_fft import LongFFT


@pytest.mark.parametrize(
    ("length", "count"), [(1, 3), (60, 45), (81_000, 81_000), (2**17, 70_001), (67_500, 150_007)]
)
def test_matches_numpy_with_samples_padded_or_wrapped_around(length, count, rng):
    samples = rng.normal(size=(count, 2)).view(complex)[:, 0]
    wrapped = np.zeros(length, complex)
    np.add.at(wrapped, np.arange(count) % length, samples)

    @jax.jit
    def transform(samples):
        fft = LongFFT.of(length)
        return fft(fft.interleaved(samples)).T.ravel()

    np.testing.assert_allclose(transform(samples), np.fft.fft(wrapped), rtol=0, atol=1e-13 * np.sqrt(count))


@pytest.mark.parametrize("length", [7680, 184_320])
def test_a_transform_in_order_is_numpys(length, rng):
    samples = rng.normal(size=(2, length, 2)).astype(np.float32).view(np.complex64)[..., 0]
    found = jax.jit(lambda x: LongFFT.of(length, np.float32).in_order(x))(samples)
    assert found.dtype == np.complex64
    np.testing.assert_allclose(found, np.fft.fft(samples), atol=1e-4 * length**0.5)
