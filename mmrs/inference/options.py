"""How a scene is to be mapped."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError, require_choice
from ..geo.polygonize import require_simplifier


@dataclass(frozen=True)
class PredictOptions:
    """The keyword arguments of :func:`mmrs.predict_scene`, which describes them, and the flags of ``mmrs predict``."""

    window: int | None = None
    overlap: int | None = None
    batch_size: int | None = None
    bands: Sequence[int] | None = None
    input_range: Sequence[float] | None = None
    resample: bool | float = False
    tta: bool | str = False
    probabilities: bool = False
    preview: bool = False
    polygons: str | None = None
    areas: bool = False
    overwrite: bool = False
    progress: bool = False
    stack: bool | None = None
    extra_bands: Sequence[Path] = ()
    nodata: float | str | None = None
    exif: bool = True
    codes: bool = False
    mosaic: bool = False
    area: Path | None = None
    min_area: float = 0
    simplify: float = 0

    def __post_init__(self) -> None:
        require_choice('polygons', self.polygons, (None, 'gpkg', 'geojson'))
        if isinstance(self.nodata, str) and self.nodata != 'none':
            raise InputError(f"nodata={self.nodata!r} is neither a number nor 'none'.")
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f'A batch of {self.batch_size} windows is empty. Give at least 1.')
        for flag, amount in (('--min-area', self.min_area), ('--simplify', self.simplify)):
            if not 0 <= amount < math.inf:
                raise InputError(f'{flag} {amount:g} is no size. Give a number of at least 0.')
        if self.simplify and not self.polygons:
            raise InputError('--simplify changes only the polygons. Add --polygons.')
        if self.simplify:
            require_simplifier()

    @property
    def symmetries(self) -> str:
        if isinstance(self.tta, str):
            return self.tta
        return 'flips' if self.tta else 'none'

    @property
    def product_endings(self) -> list[str]:
        """What follows the map's stem in the name of each wanted by-product."""
        wanted = {'.preview.png': self.preview, f'.{self.polygons}': self.polygons, '.areas.csv': self.areas}
        return [ending for ending, is_wanted in wanted.items() if is_wanted]
