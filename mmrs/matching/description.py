"""The description of a dataset's imagery, which its checkpoints and their maps carry on."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from ..geo.bands import Band
from ..geo.spectrum import SENSORS, common_name, guess_sensor

PERCENTILES = (2, 25, 50, 75, 98)
_STORED_FIELDS = [item.name for item in fields(Band) if item.compare]


@dataclass(frozen=True)
class ImageryDescription:
    """The bands of some imagery, their values, and how they were read from its files.

    Args:
        bands: The bands that were read, in order, each with its number in the files.
        percentiles: For each band, the ``PERCENTILES`` of its stored values. Empty if they are not known.
        band_count: How many bands the files had, read or not, without the extra bands.
        stack: The value of ``--stack``.
        resolutions: The finest and the coarsest ground resolution of the scenes, in metres. Empty if not known.
    """

    bands: Sequence[Band]
    percentiles: Sequence[Sequence[float]] = field(default_factory=list)
    band_count: int | None = None
    stack: bool | None = None
    resolutions: Sequence[float] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [band.name for band in self.bands]

    @property
    def qualified_names(self) -> list[str]:
        """The names, for code that gets nothing else. Where they would suggest another sensor, each states its own."""
        guess = guess_sensor(self.names)
        if all(band.sensor not in SENSORS or band.meaning == common_name(band.name, guess) for band in self.bands):
            return self.names
        return [f'{band.sensor}:{band.name}' if band.sensor in SENSORS else band.name for band in self.bands]

    def select(self, indices: Sequence[int]) -> 'ImageryDescription':
        percentiles = [self.percentiles[index] for index in indices] if self.percentiles else []
        return replace(self, bands=[self.bands[index] for index in indices], percentiles=percentiles)

    def to_dict(self) -> dict[str, Any]:
        """Return the description as plain data, as ``dataset.json`` and a model card store it."""
        return {**asdict(self), 'bands': [{key: getattr(band, key) for key in _STORED_FIELDS} for band in self.bands]}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any] | None) -> 'ImageryDescription | None':
        """Read what :meth:`to_dict` wrote, ignoring unknown keys. Files of earlier releases have None."""
        if not content:
            return None
        bands = [Band(**{key: band[key] for key in _STORED_FIELDS if key in band}) for band in content['bands']]
        known = {item.name: content[item.name] for item in fields(cls) if item.name in content}
        return cls(**{**known, 'bands': bands})


def qualify_names(names: Sequence[str], description: Mapping[str, Any] | None) -> list[str]:
    """Return a manifest's or a card's band names, qualified by their sensor if the stored description calls for it."""
    described = ImageryDescription.from_dict(description)
    return described.qualified_names if described and described.names == list(names) else list(names)


class DescriptionMixin:
    """Reads the stored description of a manifest or a model card."""

    bands: list[str]
    imagery: dict[str, Any] | None

    @property
    def description(self) -> ImageryDescription | None:
        return ImageryDescription.from_dict(self.imagery)

    @property
    def qualified_bands(self) -> list[str]:
        """The band names, with their sensor where the numbers alone would mislead."""
        return qualify_names(self.bands, self.imagery)
