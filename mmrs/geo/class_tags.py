"""Reading the class names that a map or a label raster gives its own values."""

import re
from contextlib import suppress
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError, fromstring

import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, MemoryFile

# GDAL's code for the usage of an attribute table's column of names, and of values, and their usual titles.
_COLUMNS = (('2', ('class', 'class_name', 'class_names', 'classname', 'label', 'name')), ('5', ('value',)))
_NOT_CLASSES = ('', 'nodata', 'no data')


@dataclass(frozen=True)
class ClassTags:
    """A raster's class names by pixel value, in the order of the values, and each class's codes if it has any."""

    names: dict[int, str]
    codes: list[list[int]]


def _read_attribute_table(table: Element) -> dict[int, str]:
    """Return the names in a raster attribute table, by the column of values or else by the row."""
    fields = [((each.findtext('Name') or '').lower(), each.findtext('Usage')) for each in table.iterfind('FieldDefn')]
    name, value = (
        next((index for index, (title, usage) in enumerate(fields) if usage == wanted or title in titles), None)
        for wanted, titles in _COLUMNS
    )
    names = {}
    for index, row in enumerate(table.iterfind('Row') if name is not None else ()):
        cells = [cell.text or '' for cell in row]
        with suppress(ValueError, IndexError):
            number = float(table.get('Row0Min', 0)) + index if value is None else float(cells[value])
            names[int(number)] = cells[name or 0]
    return names


def _read_gdal_names(raster: DatasetReader) -> dict[int, str]:
    """Return the category names or those of the attribute table. rasterio has neither, but a VRT has both."""
    with MemoryFile(ext='.vrt') as memory:
        try:
            rasterio.shutil.copy(raster, memory.name, driver='VRT')
            band = fromstring(memory.read()).find('VRTRasterBand')
        except (RasterioError, CPLE_BaseError, ParseError):
            return {}
    if band is None:
        return {}
    names = {value: each.text or '' for value, each in enumerate(band.iterfind('CategoryNames/Category'))}
    table = band.find('GDALRasterAttributeTable')
    names = names or ({} if table is None else _read_attribute_table(table))
    return {value: name.strip() for value, name in names.items()}


def read_class_tags(raster: DatasetReader) -> ClassTags | None:
    """Read the tags CLASS_n that mmrs writes, or else the names that GDAL reads. Return None if there are none."""
    if raster.count != 1:
        return None
    tags = raster.tags()
    names = {int(match[1]): name for tag, name in tags.items() if (match := re.fullmatch(r'CLASS_(-?\d+)', tag))}
    names = names or {
        value: name
        for value, name in _read_gdal_names(raster).items()
        if name.lower() not in _NOT_CLASSES and value != raster.nodata
    }
    codes = [list(map(int, re.findall(r'-?\d+', tags.get(f'CODES_{value}', '')))) for value in sorted(names)]
    return ClassTags(dict(sorted(names.items())), codes if any(codes) else []) if names else None
