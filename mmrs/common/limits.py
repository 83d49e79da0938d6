"""Shared constants, and limits on the input. The limits lie well above real use; docs/datasets.md lists them."""

IGNORE = 255  # mmseg's ignore index
TTA_SCALES = (0.75, 1.0, 1.25)

MAX_CLASSES = 255
MAX_BANDS = 512
MAX_SCENE_PIXELS = 200_000**2
MAX_ARCHIVE_DEPTH = 4
MAX_ARCHIVE_MEMBERS = 500_000
MAX_INNER_ARCHIVES = 200  # archives nested in other archives
MAX_MEMBER_BYTES = 1 << 30  # one file in an archive, unpacked
MAX_INNER_ARCHIVE_BYTES = 64 << 30
MAX_INNER_ARCHIVE_EXPANSION = 100  # unpacked size / compressed size
MAX_CLASS_FILE_BYTES = 1 << 20
MAX_YOLO_FILE_BYTES = 64 << 20
MAX_TEXT_LABEL_BYTES = 1 << 30  # JSON and KML, which are parsed whole
MAX_VECTOR_FILE_BYTES = 4 << 30
MAX_FEATURES = 5_000_000  # shapes in one vector layer
