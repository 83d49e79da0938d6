import os

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from mmrs.geo.tiff_layout import is_whole_tiff

from ..helpers import UTM, write_raster


@pytest.mark.parametrize(
    'options',
    [
        {'driver': 'GTiff'},
        {'driver': 'GTiff', 'tiled': True, 'blockxsize': 16, 'blockysize': 16, 'interleave': 'band'},
        {'driver': 'GTiff', 'bigtiff': 'yes', 'endianness': 'big', 'compress': 'deflate'},
        {'driver': 'COG', 'blocksize': 128},
    ],
)
def test_a_tiff_is_whole_only_with_all_of_its_tiles(tmp_path, options):
    pixels, path = np.random.default_rng(0).integers(256, size=(3, 150, 140), dtype=np.uint8), tmp_path / 'a.tif'
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        with rasterio.open(write_raster(tmp_path / 'source.tif', pixels, **UTM), 'r+') as source:
            source.write_mask(pixels[0] > 100)
        rasterio.shutil.copy(tmp_path / 'source.tif', path, **options)
    assert is_whole_tiff(path)
    # A COG repeats the last four bytes of each tile after it.
    for size in np.linspace(path.stat().st_size - (5 if options['driver'] == 'COG' else 1), 0, 60, dtype=int):
        os.truncate(path, size)
        assert not is_whole_tiff(path)
    assert not is_whole_tiff(tmp_path / 'absent.tif')
