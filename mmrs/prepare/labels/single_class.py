"""Naming a single class that its labels leave unnamed, after their files."""

import re
from collections.abc import Iterable, Sequence

from ...matching.classes import is_placeholder
from ...sources.discovery import InputFile
from .class_file import ClassEntry, clean_text

BLANKS = ('background', 'class_0', 'colour_000000')  # what stands for "nothing drawn here"
# Words that say what a file is, and not what it shows.
_FILE_WORDS = re.compile(
    r'((label|mask).*|ann(otat(ion|ed))?|shape|polygon|line|point|vector|raster|layer|feature|class(es)?|data'
    r'(set)?|ground|(ground)?truth|ref(erence)?|target|seg(mentation)?|sample|train(ing)?|val(id(ation)?)?|test|export'
    r'|out(put)?|result|untitled|new|old|final|copy|clip(ped)?|merged|dissolved|binary|image|img|tile|scene|map|file'
    r'|all|and|the|doc|shp|gpkg|geojson|json|kml|tif+|png|utm|wgs|epsg|osm|foreground)s?|[a-z]{1,2}|.*\d.*'
)


def _list_words(file: InputFile) -> list[str]:
    return re.findall(r'[^\W_]+', clean_text(file.path.stem))


def name_from_files(files: Sequence[InputFile], images: Iterable[InputFile]) -> str | None:
    """Return the words that the names of all label files have, and that of no image: 'roofs' for a_roofs_v2.gpkg."""
    shared = set.intersection(*({word.casefold() for word in _list_words(file)} for file in files))
    shared -= {word.casefold() for image in images for word in _list_words(image)}
    words = [word for word in _list_words(files[0]) if word.casefold() in shared]
    entry = ClassEntry('_'.join(word for word in words if not _FILE_WORDS.fullmatch(word.casefold())))
    return None if entry.is_background or entry.is_ignored else entry.name or None


def find_unnamed_class(classes: Sequence[str]) -> int | None:
    """Return the index of the only class besides the background, if its name is made up."""
    if not all(map(is_placeholder, classes)) or len(classes) > 2:
        return None
    if len(classes) == 1:
        return 0
    background = next((classes.index(name) for name in BLANKS if name in classes), None)
    return None if background is None else 1 - background
