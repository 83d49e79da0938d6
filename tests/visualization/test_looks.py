"""Default colours, previews, and what a GIS reads from a map."""

from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

import mmrs
from mmrs.geo.class_sidecar import write_class_sidecar
from mmrs.visualization.colours import choose_colours, find_conventional_colour
from mmrs.visualization.previews import choose_bar_length

from ..helpers import UTM, blocky_labels, write_raster


@pytest.mark.parametrize(
    ('name', 'channel'),
    [('Water', 2), ('open_water', 2), ('Lakes', 2), ('lowVegetation', 1), ('trees', 1), ('roof', 0)],
)
def test_a_class_gets_the_colour_that_its_name_suggests(name, channel):
    assert np.argmax(choose_colours(['background', 'class_1', name])[2]) == channel


def test_a_negated_or_unrelated_name_suggests_none():
    assert not any(map(find_conventional_colour, ('non-water', 'season', 'carpet', 'class_3')))


@given(st.lists(st.sampled_from(['water', 'river', 'lake', 'forest', 'tree', 'road', 'x']), min_size=1, max_size=40))
def test_no_two_classes_share_a_colour_and_a_given_one_stays(names):
    colours = choose_colours(names, [(50, 115, 215), *[None] * (len(names) - 1)])
    assert len(set(colours)) == len(names) and colours[0] == (50, 115, 215)


def read_as_gdal(path):
    """rasterio shows neither categories nor tables, but GDAL copies both into a VRT."""
    rasterio.shutil.copy(path, path.with_suffix('.vrt'), driver='VRT')
    root = ElementTree.parse(path.with_suffix('.vrt'))
    return [each.text for each in root.iter('Category')], [[cell.text for cell in row] for row in root.iter('Row')]


def test_gdal_reads_the_class_names_and_colours_of_a_map(model, tiny, tmp_path):
    categories, rows = read_as_gdal(mmrs.predict_scene(model, tiny.data / 'img_dir/val/val0.tif', tmp_path / 'map.tif'))
    assert categories == model.classes
    assert rows[1] == ['1', model.classes[1], *map(str, model.palette[1]), '255']


def test_a_rerun_mends_a_truncated_sidecar_and_keeps_one_that_a_gis_has_added_to(model, tiny, tmp_path):
    arguments, sidecar = (model, tiny.data / 'img_dir/val/val0.tif', tmp_path / 'map.tif'), tmp_path / 'map.tif.aux.xml'
    mmrs.predict_scene(*arguments)
    whole = sidecar.read_text()
    edited = whole.replace('<CategoryNames>', '<Metadata><MDI key="STATISTICS_MEAN">1</MDI></Metadata><CategoryNames>')
    for text, expected in ((whole[:200], whole), (edited, edited)):
        sidecar.write_text(text)
        mmrs.predict_scene(*arguments)
        assert sidecar.read_text() == expected


def test_names_stay_text_at_their_own_codes(tmp_path):
    path = write_raster(tmp_path / 'map.tif', blocky_labels(8, 8), **UTM)
    write_class_sidecar(path, [3, 1], ['forêt', '<a> & "b"'], [(0, 99, 0), (1, 2, 3)])
    assert read_as_gdal(path)[0] == [None, '<a> & "b"', None, 'forêt']


@given(st.floats(1e-2, 1e7))
def test_the_scale_bar_is_a_round_length(metres):
    length = choose_bar_length(metres)
    assert metres / 7.6 < length < metres / 2.99 and f'{length:.1e}'[:3] in ('1.0', '2.0', '5.0')


def test_a_preview_has_true_colours_and_a_scale_bar(tmp_path):
    pixels = np.random.default_rng(0).integers(400, 600, (5, 60, 600)).astype(np.uint16)
    pixels[3, :, :200] = pixels[2, :, 200:400] = pixels[1, :, 400:] = 3000
    with rasterio.open(write_raster(tmp_path / 'scene.tif', pixels, **UTM), 'r+') as raster:
        raster.descriptions = 'coastal', 'blue', 'green', 'red', 'nir'
    (axes,) = mmrs.show(tmp_path / 'scene.tif').axes
    assert axes.images[0].get_array()[30, [100, 300, 500]].argmax(1).tolist() == [0, 1, 2]
    assert '100 m' in [each.get_text() for each in axes.findobj(Text)]


def test_six_unnamed_bands_are_shown_as_landsats():
    pixels = np.full((6, 20, 30), 60, np.uint8)
    pixels[2, :, :10] = pixels[1, :, 10:20] = pixels[0, :, 20:] = 200
    assert mmrs.show(pixels).axes[0].images[0].get_array()[10, [5, 15, 25]].argmax(1).tolist() == [0, 1, 2]
