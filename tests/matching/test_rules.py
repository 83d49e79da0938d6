"""The rules that match bands, values and classes, on descriptions alone."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmrs import InputError
from mmrs.geo.bands import Band, assign_sensor
from mmrs.geo.products import find_product_units, find_sensor
from mmrs.matching.bands import SceneBands, match_bands
from mmrs.matching.classes import Classes, match_classes, pair_partial_labels
from mmrs.matching.description import ImageryDescription
from mmrs.matching.values import find_unlike_bands, match_values, measure_percentiles
from mmrs.models.pretrained.bands import find_rgb_bands
from mmrs.sources.diagnostics import Diagnostics, escape_message

from ..helpers import read_raster

SENTINEL, LANDSAT_8, LANDSAT_5 = 'S2B_MSIL2A_2024', 'LC08_L2SP_1', 'LT05_L2SP_1'


def bands(text, product=''):
    """A dash is a band without a name, and a name that ends in ? is GDAL's default colour tag."""
    found = [
        Band(f'band{number}' if word == '-' else word.rstrip('?'), number, is_guess=word.endswith('?'))
        for number, word in enumerate(text.split(), 1)
    ]
    return assign_sensor(found, Path(product or 'scene'))


def match(offered, wanted, chosen=None):
    target = SceneBands(wanted, chosen or range(1, len(wanted) + 1)).describe()
    found = match_bands(SceneBands(offered, list(range(1, len(offered) + 1))), target)
    return found and (found.numbers, 'wrong' if found.is_wrong else 'doubtful' if found.is_doubtful else 'sure')


@pytest.mark.parametrize(
    ('offered', 'wanted', 'expected'),
    [
        (bands('Blue Green Red NIR'), bands('R? G? B?'), ([3, 2, 1], 'sure')),
        (bands('B G R -'), bands('R G B IR'), ([3, 2, 1, 4], 'sure')),
        (bands('NIR Red Green Blue'), bands('R? G? B? -'), ([2, 3, 4, 1], 'sure')),
        (bands('Sigma0_VH Sigma0_VV'), bands('vv vh'), ([2, 1], 'sure')),
        (bands('red_edge red'), bands('Red'), ([2], 'sure')),
        (bands('ndvi height'), bands('Height NDVI'), ([2, 1], 'sure')),
        (bands('red_2 nir_2 red_1 nir_1'), bands('red_1 nir_1 red_2 nir_2'), ([3, 4, 1, 2], 'sure')),
        (bands('B1 B2 B3 B4 B5', LANDSAT_8), bands('B04 B08', SENTINEL), ([4, 5], 'sure')),
        (bands('B1 B2 B3 B4 B5', LANDSAT_5), bands('B4 B3 B2', LANDSAT_8), ([3, 2, 1], 'sure')),
        (bands('SR_B1 SR_B2 SR_B3 SR_B4 ST_B6'), bands('red nir'), ([3, 4], 'sure')),
        (bands('B8_median B4_median'), bands('B04 B08', SENTINEL), ([2, 1], 'sure')),
        (bands('SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6'), bands('B1 B4', LANDSAT_5), ([2, 5], 'sure')),
        (bands('SR_B1 SR_B2 SR_B3 SR_B4'), bands('SR_B2 SR_B3 SR_B4 SR_B5'), ([1, 2, 3, 4], 'doubtful')),
        (bands('B5 B6 B7 B8 B8A B11 B12'), bands('B5 B6 B7'), ([1, 2, 3], 'doubtful')),
        (bands('B1 B2 B3 B4 B5', LANDSAT_5), bands('B2 B3 B4 B5'), ([1, 2, 3, 5], 'doubtful')),
        (bands('- - -'), bands('Blue Green Red'), ([1, 2, 3], 'sure')),
        (bands('b1 b2 b3'), bands('R G B'), ([1, 2, 3], 'sure')),
        (bands('R? G? B?'), bands('IR R G'), ([1, 2, 3], 'doubtful')),
        (bands('april may'), bands('spring summer'), ([1, 2], 'doubtful')),
        (bands('NIR Red Green'), bands('Red Green Blue'), ([1, 2, 3], 'wrong')),
        (bands('HH HV'), bands('VV VH'), ([1, 2], 'wrong')),
        (bands('B1 B2', LANDSAT_5), bands('B1 B2', LANDSAT_8), ([1, 2], 'wrong')),
        (bands('R? G? B? -'), bands('R G B'), None),
        (bands('b1 b2 b3 b4'), bands('R G B'), None),
    ],
)
def test_bands(offered, wanted, expected):
    assert match(offered, wanted) == expected


def test_chosen_bands_are_remembered_only_for_files_with_as_many():
    assert match(bands('- - - -'), bands('- - - -'), [4, 1, 1]) == ([4, 1, 1], 'sure')
    assert match(bands('B G R NIR'), bands('R G B -'), [4, 1, 2]) == ([4, 3, 2], 'sure')
    assert match(bands('- - -'), bands('- - - -'), [4, 1, 2]) == ([1, 2, 3], 'sure')
    assert match(bands('- - - - -'), bands('- - - -'), [4, 1, 2]) is None


def test_pretrained_filters_follow_the_products_sensor():
    description = ImageryDescription(bands('B1 B2 B3 B4 B5 B6 B7', LANDSAT_5))
    assert find_rgb_bands(description.qualified_names) == [2, 1, 0]
    assert ImageryDescription(bands('B02 B03 B04', SENTINEL)).qualified_names == ['B02', 'B03', 'B04']


@pytest.mark.parametrize(
    ('path', 'sensor', 'units'),
    [
        ('LT04_L2SP_190027_19890601_20200824_02_T1_ST_B6.TIF', 'landsat7', (0.00341802, 149)),
        ('LC09_L2SP_190027_20230601_20230603_02_T1_SR_B4.TIF', 'landsat8', (2.75e-5, -0.2)),
        ('LE07_L1TP_190027_20010601_20200824_02_T1/B4.TIF', 'landsat7', None),
        ('S2A_MSIL1C_20230601T100031_N0509_R122/GRANULE/L1C/IMG_DATA/T33TWM_2023_B8A.jp2', 'sentinel2', (1e-4, -0.1)),
        ('S2A_MSIL2A_20200601T100031_N0214_R122/B04.tif', 'sentinel2', (1e-4, 0)),
        ('S2A_MSIL2A_20230601T100031_N0509_R122_ndvi.tif', 'sentinel2', None),
        ('pics2a_x/plot_B4.tif', None, None),
    ],
)
def test_products_by_their_names(path, sensor, units):
    assert (find_sensor(Path('/', path)), find_product_units(Path('/', path))) == (sensor, units)


units = st.tuples(st.sampled_from([1e-4, 2.75e-5, 0.5, -2]), st.sampled_from([0, -0.2, 149]))


@given(own=units, other=units)
def test_a_conversion_keeps_the_real_values(own, other):
    stored = np.arange(0, 60_000, 777, dtype='uint16')[None, None]
    target = ImageryDescription([Band('red', 1, *other)])
    conversion = match_values([Band('red', 1, *own)], None, target, 'float64').conversion
    assert (conversion is None) == (own == other)
    converted = conversion(stored) if conversion else stored
    np.testing.assert_allclose(converted * float(other[0]) + other[1], stored * float(own[0]) + own[1], atol=1e-6)


@pytest.mark.parametrize(('untagged_scale', 'gain'), [(1e-4, 1e-4), (1, None)])
def test_tags_on_one_side_apply_only_if_the_values_then_fit(untagged_scale, gain):
    percentiles = np.array([[200.0, 800, 1200, 2500, 4000]])
    target = ImageryDescription([Band('red', 1)], (1.3 * percentiles * untagged_scale).tolist())
    found = match_values([Band('red', 1, 1e-4)], lambda: percentiles, target, 'float32')
    assert (found.conversion and found.conversion.gains[0], found.is_unconfirmed) == (gain, gain is None)


@pytest.mark.parametrize('lost_offset', [0, 1000])
def test_an_untagged_export_may_have_lost_its_offset_or_only_its_tags(lost_offset):
    percentiles = np.array([[200.0, 800, 1200, 2500, 4000]])
    target = ImageryDescription([Band('red', 1)], (1.1 * percentiles + lost_offset).tolist())
    found = match_values([Band('red', 1, 1e-4, -0.1)], lambda: percentiles + 1000, target, 'uint16')
    assert found.is_unconfirmed and (found.conversion.biases[0] if found.conversion else 0) == lost_offset - 1000


def test_other_land_cover_is_not_other_units(real_data):
    paths = sorted((real_data / 'landsat/bands').glob('*.tif'))
    pixels, cover = np.stack(list(map(read_raster, paths))).astype(float), read_raster(real_data / 'landsat/strata.tif')
    valid = (pixels > 0).all(0)
    pixels, cover = 40 * pixels[:, valid], cover[valid]
    usual = measure_percentiles(pixels)
    by_class = [measure_percentiles(pixels[:, cover == value]) for value in range(1, 8)]
    assert not any(find_unlike_bands(each, usual) for each in by_class)
    assert not any(find_unlike_bands(each, other, is_one_scene=True) for each in by_class for other in by_class)
    assert all(find_unlike_bands(each * factor, usual) for each in by_class for factor in (1e-4, 0.02, 10))


def classes(names, codes=()):
    return Classes('it', names.split(), [[code] for code in codes])


@pytest.mark.parametrize(
    ('source', 'target', 'indices', 'is_doubtful'),
    [
        (classes('Roof WATER low_vegetation'), classes('low-vegetation water roofs'), [2, 1, 0], False),
        (classes('a_b ab'), classes('ab a_b'), [1, 0], False),
        (classes('roof road'), classes('water road roof'), [2, 1], False),
        (classes('water road roof'), classes('roof road'), [None, 1, 0], True),
        (classes('roof background'), classes('background building'), [1, 0], True),
        (classes('Dach Wasser'), classes('roof water'), [0, 1], True),
        (classes('class_1 class_2', [1, 2]), classes('water forest', [2, 1]), [1, 0], False),
        (classes('class_1 class_3', [1, 3]), classes('class_1 class_2 class_3', [1, 2, 3]), [0, 2], False),
        (classes('background foreground'), classes('roof background'), [1, 0], False),
        (classes('class_0 class_1'), classes('class_1 class_2', [1, 2]), None, None),
        (classes('class_0 class_1 class_2'), classes('a b c'), None, None),
    ],
)
def test_classes(source, target, indices, is_doubtful):
    found = match_classes(source, target, 'Rename them.')
    assert (found and found.indices, found and found.is_doubtful) == (indices, is_doubtful)
    assert not found or all(', '.join(side.names) in found.message for side in (source, target))


def test_classes_that_cannot_be_paired_are_an_error_with_both_lists():
    with pytest.raises(InputError, match=r'roof, road, tree, but it has the classes water, field, roof\. Rename'):
        match_classes(classes('roof road tree'), classes('water field roof'), 'Rename them.')


@pytest.mark.parametrize('files', [(), ('a.tif',)])
def test_a_users_text_stays_as_it_is_in_a_message(files):
    notes, text = Diagnostics().notes, 'roof|wall [a|b] {files}'
    notes.add(escape_message(text), *files)
    assert notes.texts() == [text]


LAND_COVER = Classes('model', ['water', 'forest', 'town'], [[0], [311, 312], [2]], [[0, 0, 255], [0, 99, 0], [9, 9, 9]])


@pytest.mark.parametrize(
    ('labels', 'model', 'expected'),
    [
        (Classes('', ['Towns', 'sand']), LAND_COVER, {0: 2}),
        (Classes('', ['class_2', 'class_312'], [[2], [312]]), LAND_COVER, {0: 2, 1: 1}),
        (Classes('', ['colour_006300'], [], [[0, 99, 0]]), LAND_COVER, {0: 1}),
        # The background's code is made up, and a named class is not another for having its code or colour.
        (Classes('', ['background', 'sand'], [[0], [2]], [[0, 0, 0], [9, 9, 9]]), LAND_COVER, {}),
        (Classes('', ['class_1', 'class_5'], [[1], [5]]), Classes('', ['a', 'b', 'c']), {0: 1}),
        (Classes('', ['forest'], [[4]]), Classes('', ['class_3', 'class_4', 'class_5'], [[3], [4], [5]]), {0: 1}),
        (Classes('', ['foreground']), Classes('', ['background', 'roof']), {0: 1}),
        (Classes('', ['roof', 'background']), Classes('', ['class_0', 'class_1']), {0: 1, 1: 0}),
        (Classes('', ['pool']), Classes('', ['background', 'roof']), {}),
        (Classes('', ['foreground']), LAND_COVER, {}),
    ],
)
def test_partial_labels_are_paired_by_name_code_or_colour(labels, model, expected):
    assert pair_partial_labels(labels, model) == expected


@given(st.permutations(range(3)), st.integers(1, 3))
def test_any_of_a_models_classes_in_any_order_find_their_own(order, count):
    labels = Classes('', [LAND_COVER.names[index].upper() for index in order[:count]], [[2], [0], [311]][:count])
    assert pair_partial_labels(labels, LAND_COVER) == dict(enumerate(order[:count]))
