"""Label formats. Each is a module that implements :class:`LabelFormat`."""

from . import coco, labelme, mask_files, vectors, yolo
from .interface import LabelFormat

# Where a folder holds several, the first is read.
FORMATS: tuple[LabelFormat, ...] = (mask_files, vectors, coco, labelme, yolo)
