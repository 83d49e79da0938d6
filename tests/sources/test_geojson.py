"""Each entry of a GeoJSON file is read, or else counted as damaged."""

import json
import zipfile

import pytest
import shapely

from mmrs import InputError
from mmrs.sources.area import read_area
from mmrs.sources.geojson import standardise_geojson
from mmrs.sources.vector_files import read_layers

RING = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]
SQUARE = {'type': 'Polygon', 'coordinates': [RING]}
PROPERTIES = {'Type': 'FEATURE', 'class': 'forêt'}
FEATURE = {'type': 'Feature', 'properties': PROPERTIES, 'geometry': SQUARE}


def collection(*features, **members):
    return {'type': 'FeatureCollection', **members, 'features': list(features)}


def crs(code):
    return {'type': 'name', 'properties': {'name': f'EPSG:{code}'}}


def read(folder, content, encoding='utf-8'):
    text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    (folder / 'labels.geojson').write_text(text, encoding)
    (layer,) = read_layers(folder / 'labels.geojson', None)
    return layer


SHOUTED = FEATURE | {'type': 'FEATURE'}
VARIANTS = {
    'capitals': collection(FEATURE, SHOUTED),
    'lower case': collection(FEATURE | {'type': 'feature'}, FEATURE, type='featurecollection'),
    'no type': collection(FEATURE, {'properties': PROPERTIES, 'geometry': SQUARE}),
    'members': {'Type': 'FeatureCollection', 'FEATURES': [FEATURE, {key.title(): FEATURE[key] for key in FEATURE}]},
    'geometry': collection(FEATURE, FEATURE | {'geometry': {'TYPE': 'multi_polygon ', 'Coordinates': [[RING]]}}),
    'text for numbers': collection(
        FEATURE, FEATURE | {'geometry': SQUARE | {'coordinates': [[list(map(str, point)) for point in RING]]}}
    ),
    'bare geometry': collection(FEATURE, SQUARE | {'properties': PROPERTIES}),
    'nested': collection(FEATURE, collection(FEATURE)),
    'list': [FEATURE, SHOUTED],
    'lines': f'{json.dumps(FEATURE)}\n{json.dumps(SHOUTED)}\n',
    'two collections': json.dumps(collection(FEATURE)) * 2,
    'lax syntax': '/* drawn in 2020 */' + json.dumps(collection(FEATURE, SHOUTED))[:-2] + ',]}',
}


@pytest.mark.parametrize('variant', VARIANTS)
def test_variants_give_every_feature(tmp_path, variant):
    layer = read(tmp_path, VARIANTS[variant])
    assert shapely.equals(layer.shapes, shapely.box(0, 0, 1, 1)).tolist() == [True, True] and not layer.invalid_count
    assert {name: list(column) for name, column in layer.fields.items()} == {
        name: [value] * 2 for name, value in PROPERTIES.items()
    }
    assert layer.name == 'labels' and layer.crs.is_geographic


@pytest.mark.parametrize(
    'entry',
    [
        None,
        'a feature',
        {'type': 'FEATURE'},
        FEATURE | {'geometry': {'type': 'Circle', 'coordinates': [0, 0]}},
        FEATURE | {'geometry': {'type': 'MultiPolygon', 'coordinates': [[RING], RING]}},
        FEATURE | {'geometry': {'type': 'GeometryCollection', 'geometries': [SQUARE, {'type': 'Polygon'}]}},
    ],
)
def test_what_cannot_be_read_is_counted(tmp_path, entry):
    layer = read(tmp_path, collection(FEATURE, entry))
    assert (len(layer.shapes), layer.invalid_count) == (1, 1)


def test_a_damaged_feature_of_an_area_is_counted_too(tmp_path, loader_log):
    read(tmp_path, collection(FEATURE, {'type': 'FEATURE'}))
    read_area(tmp_path / 'labels.geojson')
    assert [text.split(' in ')[0] for text in loader_log.warnings] == ['Left out 1 feature without a valid geometry']


def test_a_variant_keeps_its_crs_in_any_encoding_and_in_a_zip(tmp_path):
    layer = read(tmp_path, collection(FEATURE, SHOUTED, CRS=crs(32633)), 'utf-16')
    with zipfile.ZipFile(tmp_path / 'labels.zip', 'w') as archive:
        archive.write(tmp_path / 'labels.geojson', 'labels.geojson')
    for found in (layer, *read_layers(tmp_path / 'labels.zip', None)):
        assert (len(found.shapes), found.crs.to_epsg()) == (2, 32633)


def test_collections_in_different_systems_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'labels\.geojson holds collections with different CRSs'):
        read(tmp_path, [collection(FEATURE, crs=crs(32633)), collection(FEATURE, crs=crs(32634))])


def test_standard_files_and_other_formats_go_to_gdal_as_they_are():
    esri = {'geometryType': 'esriGeometryPolygon', 'features': [{'attributes': {}, 'geometry': {'rings': [RING]}}]}
    for content in (collection(FEATURE, FEATURE | {'geometry': None}, name='a', crs=crs(32633)), FEATURE, esri):
        assert standardise_geojson(json.dumps(content), 'a.json') is None
