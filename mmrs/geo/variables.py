"""Reading the variables of a NetCDF, HDF5 or Zarr dataset as the bands of one raster."""

from collections import Counter
from contextlib import ExitStack
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.io import DatasetReader

from .gdal_paths import gdal_path
from .georeference import find_grid

VARIABLE_DRIVERS = ('netCDF', 'HDF5', 'Zarr')
LEFT_OUT_TAG = 'MMRS_LEFT_OUT'  # the names of the variables that are not bands
_COORDINATES = {'lat', 'lon', 'latitude', 'longitude', 'x', 'y'}


def _add_text(parent: Element, tag: str, text: object, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = str(text)


def stack_variables(container: DatasetReader) -> DatasetReader:
    """Open the variables of the commonest size as one virtual raster, whose bands are named after them."""
    with ExitStack() as stack:
        driver, path = container.driver.upper(), gdal_path(container.name)
        # rasterio's own names of the subdatasets lack the quotes that a path with a colon needs.
        sources = {
            name.rpartition(':')[2]: f'{driver}:"{path}":{name.rpartition(":")[2]}' for name in container.subdatasets
        }
        variables = {name: stack.enter_context(rasterio.open(source)) for name, source in sources.items()}
        data = {name: each for name, each in variables.items() if name.rpartition('/')[2].lower() not in _COORDINATES}
        sizes = Counter(each.shape for each in (data or variables).values())
        height, width = max(sizes, key=lambda size: (size[0] * size[1] > 64 * max(size), sizes[size], size))
        kept = {name: each for name, each in (data or variables).items() if each.shape == (height, width)}
        first, dtype = next(iter(kept.values())), np.result_type(*(each.dtypes[0] for each in kept.values()))

        root = Element('VRTDataset', rasterXSize=str(width), rasterYSize=str(height))
        if crs := find_grid(first).crs:
            _add_text(root, 'SRS', crs.to_wkt())
        if not first.transform.is_identity:
            _add_text(root, 'GeoTransform', ', '.join(map(repr, first.transform.to_gdal())))
        if left_out := [name for name in data if name not in kept]:
            _add_text(SubElement(root, 'Metadata'), 'MDI', ', '.join(left_out), key=LEFT_OUT_TAG)
        nodata = next((each.nodata for each in kept.values() if each.nodata is not None), None)
        for name, variable in kept.items():
            for index in range(variable.count):
                band = SubElement(root, 'VRTRasterBand', dataType=typename_fwd[dtype_rev[dtype.name]])
                short_name = name.rpartition('/')[2]
                _add_text(band, 'Description', short_name if variable.count == 1 else f'{short_name}_{index + 1}')
                _add_text(band, 'Scale', repr(variable.scales[index]))
                _add_text(band, 'Offset', repr(variable.offsets[index]))
                if nodata is not None:
                    _add_text(band, 'NoDataValue', repr(nodata))
                source = SubElement(band, 'ComplexSource')
                _add_text(source, 'SourceFilename', sources[name])
                _add_text(source, 'SourceBand', index + 1)
                if variable.nodata is not None:  # so that each variable's own becomes the shared one
                    _add_text(source, 'NODATA', repr(variable.nodata))
    with rasterio.MemoryFile(tostring(root), ext='.vrt') as memory:  # GDAL has read it all once it is open
        return rasterio.open(memory.name)
