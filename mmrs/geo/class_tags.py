"""Reading the class names that a map or a label raster gives its own values."""

import re
from dataclasses import dataclass
from html import unescape
from pathlib import Path

from rasterio.io import DatasetReader

_MAX_AUX_BYTES = 16 << 20
_NOT_CLASSES = ('', 'nodata', 'no data')


@dataclass(frozen=True)
class ClassTags:
    """A raster's class names by pixel value, in the order of the values, and each class's codes if it has any."""

    names: dict[int, str]
    codes: list[list[int]]


def _read_category_names(raster: DatasetReader) -> dict[int, str]:
    """Return GDAL's category names, which it keeps in the .aux.xml and rasterio does not give."""
    aux = next((Path(name) for name in raster.files if name.endswith('.aux.xml')), None)
    if not aux or not aux.is_file() or aux.stat().st_size > _MAX_AUX_BYTES:
        return {}
    listed = re.search(r'<CategoryNames>(.*?)</CategoryNames>', aux.read_text('utf-8', 'replace'), re.DOTALL)
    names = re.findall(r'<Category\s*/>|<Category>([^<]*)</Category>', listed[1]) if listed else []
    return {value: unescape(name).strip() for value, name in enumerate(names)}


def read_class_tags(raster: DatasetReader) -> ClassTags | None:
    """Read the tags CLASS_n that mmrs writes, or else GDAL's category names. Return None if there are neither."""
    if raster.count != 1:
        return None
    tags = raster.tags()
    names = {int(match[1]): name for tag, name in tags.items() if (match := re.fullmatch(r'CLASS_(-?\d+)', tag))}
    names = names or {
        value: name
        for value, name in _read_category_names(raster).items()
        if name.lower() not in _NOT_CLASSES and value != raster.nodata
    }
    codes = [list(map(int, re.findall(r'-?\d+', tags.get(f'CODES_{value}', '')))) for value in sorted(names)]
    return ClassTags(dict(sorted(names.items())), codes if any(codes) else []) if names else None
