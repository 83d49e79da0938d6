import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mmrs.datasets import BandJitter


@given(bands=st.integers(1, 6), seed=st.integers(0, 999), dtype=st.sampled_from([np.uint8, np.float32]))
def test_jitter_matches_its_formula_on_standardised_bands(bands, seed, dtype):
    generator = np.random.default_rng(seed)
    image = generator.uniform(0, 255, (5, 7, bands)).astype(dtype)
    mean, std = generator.uniform(50, 200, bands), generator.uniform(5, 80, bands)
    jitter, untouched = BandJitter(prob=1), image.copy()
    np.random.seed(seed)
    contrast, saturation, brightness = (jitter._sample_change(limit) for limit in (0.4, 0.4, 0.6))
    tint = jitter._sample_change(0.1, bands)

    standard = (image - mean) / std
    grey = standard.mean(2, keepdims=True)
    expected = ((1 + contrast) * (grey + (1 + saturation) * (standard - grey)) + brightness + tint) * std + mean
    np.random.seed(seed)
    actual = jitter({'img': image, 'band_mean': mean.tolist(), 'band_std': std.tolist()})['img']
    np.testing.assert_allclose(actual, expected, atol=1e-2)
    np.testing.assert_array_equal(image, untouched)
