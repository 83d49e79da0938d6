"""Label formats. Each is a module that implements :class:`LabelFormat`."""

from . import coco, labelme, mask_files, vectors, yolo
from .interface import LabelFormat

# If a folder holds labels in several formats, the first of these is read.
FORMATS: tuple[LabelFormat, ...] = (mask_files, vectors, coco, labelme, yolo)
