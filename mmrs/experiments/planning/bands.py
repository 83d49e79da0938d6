"""Which bands are red, green and blue, and how to normalise them all for a pretrained encoder."""

import re
from collections.abc import Sequence

from ...datasets.manifest import Manifest
from ...models.layers.timm_networks import pretrained_settings

# Of ImageNet's pixels, from 0 to 1.
_PHOTO_MEAN, _PHOTO_STD = 0.45, 0.226
_COLOUR_WORDS = (('r', 'red'), ('g', 'green'), ('b', 'blue'))


def _sensor_colours(names: Sequence[str]) -> tuple[str, ...]:
    """Red is band 4 of Sentinel-2 and of Landsat 8 and 9, and band 3 of Landsat 4 to 7.

    The early Landsats are told by their thermal band 6, which is either split in two or left out.
    """
    lacks_thermal = {'b5', 'b7'} <= set(names) and not {'b6', 'b8a', 'b10', 'b11', 'b12'} & set(names)
    is_early_landsat = lacks_thermal or any('vcid' in name for name in names)
    return ('b3', 'b2', 'b1') if is_early_landsat else ('b4', 'b3', 'b2')


def colour_bands(bands: Sequence[str]) -> list[int | None]:
    """The places of red, green and blue from 0, with None for one that no name gives away."""
    names = [re.sub(r'^b0', 'b', name.lower()) for name in bands]
    wanted = [(*words, number) for words, number in zip(_COLOUR_WORDS, _sensor_colours(names), strict=True)]
    return [next((place for place, name in enumerate(names) if name in words), None) for words in wanted]


def rounded(values: Sequence[float]) -> list[float]:
    return [float(f'{value:.7g}') for value in values]


def encoder_normalisation(about: Manifest, encoder: str) -> tuple[list[float], list[float]]:
    """The mean and std of each band.

    Colours in 8 bits get the encoder's own. Any other band is given the mean and spread that photos have after that.
    """
    own, colours = pretrained_settings(encoder), colour_bands(about.bands)
    means, stds = [], []
    for band, (mean, std) in enumerate(zip(about.band_mean, about.band_std, strict=True)):
        if band in colours and about.dtype == 'uint8' and len(own.mean) == 3:
            means.append(255 * own.mean[colours.index(band)])
            stds.append(255 * own.std[colours.index(band)])
        else:
            own_mean, own_std = (sum(values) / len(values) for values in (own.mean, own.std))
            full_range = std / _PHOTO_STD
            means.append(mean + (own_mean - _PHOTO_MEAN) * full_range)
            stds.append(own_std * full_range)
    return rounded(means), rounded(stds)
