"""Label formats. Each is a module that fits :class:`LabelFormat`."""

from . import mask_files, vectors
from .interface import LabelFormat

# Where a folder holds several, the first is read.
FORMATS: tuple[LabelFormat, ...] = (mask_files, vectors)
