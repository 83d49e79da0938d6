"""The options of a prediction."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError, require_choice
from ..geo.polygonize import check_simplify_support
from ..sources.area import DrawnArea
from ..sources.imagery import ImageryOptions

REVIEW_SUFFIX = '.review.gpkg'
BY_PRODUCT_SUFFIXES = ('.preview.png', '.areas.csv', REVIEW_SUFFIX, '.gpkg', '.geojson')


@dataclass(kw_only=True)
class PredictOptions(ImageryOptions):
    """The flags of ``mmrs predict``. :func:`mmrs.predict_scene` takes the same as keywords, and documents each."""

    window: int | None = None
    overlap: int | None = None
    batch_size: int | None = None
    input_range: Sequence[float] | None = None
    resample: bool | float = False
    tta: bool | str = False
    probabilities: bool = False
    preview: bool = False
    polygons: str | None = None
    areas: bool = False
    overwrite: bool = False
    progress: bool = False
    codes: bool = False
    mosaic: bool = False
    area: Path | DrawnArea | None = None
    min_area: float = 0
    simplify: float = 0
    confidence: bool = False
    regularize: bool = False
    only: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.area, str | os.PathLike):
            self.area = Path(self.area) if self.area else None
        elif not isinstance(self.area, DrawnArea | None):
            self.area = DrawnArea.of(self.area)
        if self.polygons in (True, False):
            self.polygons = 'gpkg' if self.polygons else None
        require_choice('polygons', self.polygons, (None, 'gpkg', 'geojson'))
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f'batch_size={self.batch_size} must be at least 1.')
        for flag, amount in (('--min-area', self.min_area), ('--simplify', self.simplify)):
            if not 0 <= amount < math.inf:
                raise InputError(f'{flag} {amount:g} must be a number of at least 0.')
        self.only = list(map(str, self.only if isinstance(self.only, list | tuple) else [self.only]))
        for flag, is_given in (('--simplify', self.simplify), ('--regularize', self.regularize), ('--only', self.only)):
            if is_given and not self.polygons:
                raise InputError(f'{flag} applies to polygons only. Add --polygons.')
        if self.simplify:
            check_simplify_support()

    @property
    def area_file(self) -> Path | None:
        return self.area if isinstance(self.area, Path) else None

    @property
    def symmetries(self) -> str:
        """The flips and rotations of test-time augmentation: 'none', 'flips' or 'all'."""
        if isinstance(self.tta, str):
            return self.tta
        return 'flips' if self.tta else 'none'

    @property
    def output_suffixes(self) -> list[str]:
        """The suffixes of the requested files that are derived from the map, such as '.gpkg'."""
        requested = {'.preview.png': self.preview, f'.{self.polygons}': self.polygons, '.areas.csv': self.areas}
        requested[REVIEW_SUFFIX] = self.confidence
        return [suffix for suffix, is_requested in requested.items() if is_requested]

    @property
    def polygon_flags(self) -> str:
        """The options that change the polygons and nothing else, as their file records them."""
        return ' '.join(
            [*(['--regularize'] if self.regularize else []), *(['--only', *sorted(self.only)] if self.only else [])]
        )

    @property
    def keeps_confidence(self) -> bool:
        """Whether any output needs the probability of each pixel's class."""
        return bool(self.polygons) or self.confidence
