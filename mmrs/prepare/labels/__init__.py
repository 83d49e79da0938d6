"""Label formats. Each is a module that implements :class:`LabelFormat`."""

from . import coco, label_studio, labelme, mask_files, tables, vectors, yolo
from .interface import LabelFormat

# If a folder holds labels in several formats, the first of these is read.
FORMATS: tuple[LabelFormat, ...] = (label_studio, mask_files, vectors, coco, labelme, yolo, tables)
