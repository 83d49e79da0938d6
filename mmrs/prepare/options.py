"""What a user asks of ``mmrs prepare folder``."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass
class FolderOptions:
    """The flags of ``mmrs prepare folder``, whose help describes them."""

    images: Sequence[Path]
    labels: Sequence[Path]
    classes: Path | None = None
    encoding: str | None = None
    ignore: Sequence[str] = ()
    bands: Sequence[int] | None = None
    stack: bool | None = None
    extra_bands: Sequence[Path] = ()
    nodata: float | str | None = None
    exif: bool = True
    label_field: str | None = None
    layer: Sequence[str] = ()
    line_width: float | None = None
    area: Path | None = None
    uncovered: str = 'background'
    val_fraction: float = 0.2
    test_fraction: float = 0
    seed: int = 0
    out: Path | None = None
