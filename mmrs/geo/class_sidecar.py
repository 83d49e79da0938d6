"""``NAME.tif.aux.xml``: a map's class names as GDAL's categories and attribute table, which a GIS shows."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..common.files import write_text

_MAX_CATEGORY = 65535  # categories are listed from 0, without a gap
# Each column's name, and GDAL's codes for its type and its usage.
_COLUMNS = (('value', 0, 5), ('class', 2, 2), ('red', 0, 6), ('green', 0, 7), ('blue', 0, 8), ('alpha', 0, 9))
_NOT_XML = re.compile('[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]')


def _add_children(parent: Element, tag: str, texts: Sequence[object]) -> None:
    for text in texts:
        SubElement(parent, tag).text = _NOT_XML.sub('\ufffd', str(text))


def _is_truncated(sidecar: str) -> bool:
    with suppress(OSError):
        return not Path(sidecar).read_bytes().rstrip().endswith(b'</PAMDataset>')
    return False


def write_class_sidecar(
    path: Path, values: Sequence[int], classes: Sequence[str], palette: Sequence[Sequence[int]]
) -> None:
    """Write the sidecar of the map at ``path``, unless it has a whole one, to which a GIS may have added."""
    if os.path.lexists(sidecar := f'{path}.aux.xml') and not _is_truncated(sidecar):
        return
    root, names = Element('PAMDataset'), dict(zip(values, classes, strict=True))
    band = SubElement(root, 'PAMRasterBand', band='1')
    if min(values) >= 0 and max(values) <= _MAX_CATEGORY:
        _add_children(
            SubElement(band, 'CategoryNames'), 'Category', [names.get(value, '') for value in range(max(values) + 1)]
        )
    table = SubElement(band, 'GDALRasterAttributeTable', tableType='thematic')
    for index, column in enumerate(_COLUMNS):
        definition = SubElement(table, 'FieldDefn', index=str(index))
        for tag, text in zip(('Name', 'Type', 'Usage'), column, strict=True):
            _add_children(definition, tag, [text])
    for index, (value, name, colour) in enumerate(sorted(zip(values, classes, palette, strict=True))):
        _add_children(SubElement(table, 'Row', index=str(index)), 'F', [value, name, *colour, 255])
    indent(root)
    write_text(sidecar, tostring(root, 'unicode') + '\n')
