"""The options of ``mmrs prepare folder``, which ``mmrs fit`` takes too."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError, require_choice
from ..sources.imagery import ImageryOptions


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


@dataclass(kw_only=True)
class FolderOptions(ImageryOptions):
    """The flags of ``mmrs prepare folder``, whose help describes them.

    From Python, a path may be a string, and a single value may stand for a list of one.
    """

    images: Sequence[Path]
    labels: Sequence[Path]
    classes: Path | None = None
    encoding: str | None = None
    ignore: Sequence[str] = ()
    label_field: str | None = None
    layer: Sequence[str] = ()
    line_width: float | None = None
    area: Path | None = None
    uncovered: str = 'background'
    objects: Sequence[str] = ()
    val_fraction: float = 0.2
    test_fraction: float = 0
    seed: int = 0
    out: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.images, self.labels = (list(map(Path, _as_list(paths))) for paths in (self.images, self.labels))
        names = self.ignore, self.layer, self.objects or ()
        self.ignore, self.layer, self.objects = (list(map(str, _as_list(each))) for each in names)
        self.classes, self.area = (Path(path) if path else None for path in (self.classes, self.area))
        require_choice('uncovered', self.uncovered, ('background', 'ignore'))
        if self.line_width is not None and not 0 < self.line_width < math.inf:
            raise InputError(f'--line-width {self.line_width:g} must be a width above 0, in metres.')
        val, test = self.val_fraction, self.test_fraction
        if not (val >= 0 and test >= 0 and val + test < 1):
            raise InputError(
                f'--val-fraction {val} and --test-fraction {test} must be at least 0 and leave some scenes to train on.'
            )
