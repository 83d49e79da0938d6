"""Matching the classes, bands and values of a run's dataset to those that its checkpoint was trained on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mmengine.runner import Runner

from ..checkpoints.format import Checkpoint
from ..checkpoints.stock import read_dataset_meta
from ..common.errors import InputError, format_list
from ..datasets.scene import Scene
from ..datasets.wrappers import merge_metainfo
from ..geo.bands import Band
from ..matching.bands import SceneBands, format_bands, match_bands
from ..matching.classes import Classes, ClassMatch, describe_by_position, match_classes
from ..matching.description import ImageryDescription
from ..matching.values import Conversion, find_unlike_bands, format_ranges, format_units, match_values

_ATTRIBUTE = '_mmrs_trained_on'
_RENAME = "To rename the dataset's classes, give it metainfo=dict(classes=[...]) in the config."


@dataclass(frozen=True)
class DataDescription:
    """The classes and the imagery of a dataset, or of the one that a checkpoint was trained on."""

    classes: Classes
    bands: Sequence[str]
    dtype: str
    imagery: ImageryDescription | None

    @classmethod
    def from_metainfo(cls, owner: str, metainfo: dict[str, Any]) -> 'DataDescription':
        names, codes, palette = (list(metainfo.get(key) or ()) for key in ('classes', 'codes', 'palette'))
        imagery = ImageryDescription.from_dict(metainfo.get('imagery'))
        classes = Classes(owner, list(map(str, names)), codes, palette)
        return cls(classes, list(metainfo.get('bands') or ()), metainfo.get('dtype', 'uint8'), imagery)

    @classmethod
    def of_checkpoint(cls, checkpoint: Checkpoint) -> 'DataDescription':
        """Describe a checkpoint's data. Its bands are known only if one of our datasets named them."""
        metainfo, card = read_dataset_meta(checkpoint.meta), checkpoint.meta.get('card') or {}
        is_assumed = not (card.get('imagery') or {'band_count': True}).get('band_count')  # as mmseg's RGB is
        known = {key: card[key] for key in ('classes', 'codes', 'palette') if key in card} if is_assumed else card
        return cls.from_metainfo(str(checkpoint.path), {**metainfo, **known})

    @classmethod
    def of_dataset(cls, dataset: Any, owner: str = 'the dataset') -> 'DataDescription':
        return cls.from_metainfo(owner, merge_metainfo(dataset))

    @property
    def described_bands(self) -> list[Band]:
        """The bands, numbered from 1. Without a description, a name is no surer than a colour tag."""
        bands = self.imagery.bands if self.imagery else [Band(name, 0, is_guess=True) for name in self.bands]
        return [replace(band, number=number) for number, band in enumerate(bands, 1)]


@dataclass
class CheckpointMatch:
    """How a dataset's images become a checkpoint's input, and its predictions the dataset's classes."""

    classes: ClassMatch | None = None  # None where they go by position
    band_indices: list[int] | None = None  # the dataset's band for each of the checkpoint's; None for all, in order
    conversion: Conversion | None = None
    notes: list[str] = field(default_factory=list)  # the conversions
    caveats: list[str] = field(default_factory=list)  # what may not belong together

    @property
    def changes_anything(self) -> bool:
        return bool(self.band_indices or self.conversion or (self.classes and not self.classes.is_identity))

    def log(self, runner: Runner) -> None:
        for message in (*self.notes, *self.caveats):
            runner.logger.warning(message)

    def select_bands(self, scene: Scene) -> list[int] | None:
        """Return the numbers of the bands to read from a scene's file, or None for the dataset's own."""
        return self.band_indices and [(scene.bands or [])[index] for index in self.band_indices]

    def relabel(self, prediction: np.ndarray) -> np.ndarray:
        return prediction if not self.classes or self.classes.is_identity else self.classes.lut[prediction]


def remember_checkpoint(runner: Runner, trained: DataDescription) -> None:
    """Record what the runner's weights were trained on, for its loops. mmseg's test.py uses a stock ``Runner``."""
    setattr(runner, _ATTRIBUTE, trained)


def get_trained_on(runner: Runner) -> DataDescription | None:
    return getattr(runner, _ATTRIBUTE, None)


def _match_classes(trained: DataDescription, data: DataDescription, match: CheckpointMatch) -> None:
    if not (trained.classes.names and data.classes.names):
        return
    match.classes = classes = match_classes(trained.classes, data.classes, _RENAME)
    if not classes and (trained.classes.is_named or data.classes.is_named):
        match.notes.append(describe_by_position(trained.classes, data.classes))
    if classes and classes.message:
        wrong = ' Predictions of a class that the dataset lacks count as errors.' if None in classes.indices else ''
        (match.caveats if classes.is_doubtful else match.notes).append(classes.message + wrong)


def match_dataset_bands(trained: DataDescription, data: DataDescription, match: CheckpointMatch) -> None:
    """Find the checkpoint's bands in the dataset, and add them to ``match``."""
    if not (trained.bands and data.bands):
        return
    offered, wanted = data.described_bands, trained.described_bands
    everything = list(range(1, len(offered) + 1))
    found = match_bands(SceneBands(offered, everything), ImageryDescription(wanted))
    sides = f'{trained.classes.owner} was trained on the bands {format_bands(wanted)}, and {data.classes.owner} has '
    sides += format_bands(offered)
    if not found or found.is_wrong:
        if trained.imagery and data.imagery:
            raise InputError(f"{sides}. Prepare the data with the model's bands.")
        return  # a different count is reported with the network
    if found.is_doubtful:
        match.caveats.append(f'{sides}. The model reads its bands {format_list(found.numbers, 20)}, which is a guess.')
    elif found.numbers != everything:
        match.notes.append(f'{sides}. They were matched by name.')
    if found.numbers != everything:
        match.band_indices = [number - 1 for number in found.numbers]


def match_dataset_values(trained: DataDescription, data: DataDescription, match: CheckpointMatch) -> None:
    """Find how the values of the matched bands become the checkpoint's, and add that to ``match``."""
    if not (trained.imagery and data.imagery):
        return
    own, target = data.imagery.select(match.band_indices or range(len(data.bands))), trained.imagery
    percentiles = np.array(own.percentiles)
    found = match_values(own.bands, lambda: percentiles, target, trained.dtype)
    sides = f'{trained.classes.owner} was trained on imagery with {format_units(target.bands)}, and '
    sides += f'{data.classes.owner} has {format_units(own.bands)}.'
    if conversion := found.conversion:
        match.conversion, percentiles = conversion, conversion.exact(percentiles) if percentiles.size else percentiles
    if conversion or found.is_unconfirmed:
        (match.caveats if found.is_unconfirmed else match.notes).append(f'{sides} {found.outcome}')
    is_photo = data.dtype == trained.dtype == 'uint8' and not conversion
    if not is_photo and (unlike := find_unlike_bands(percentiles, reference := np.array(target.percentiles))):
        match.caveats.append(
            f'The values of {data.classes.owner} ({format_ranges(percentiles, own.bands, unlike)}) are unlike those '
            f'that {trained.classes.owner} was trained on ({format_ranges(reference, target.bands, unlike)}).'
        )


def match_checkpoint(trained: DataDescription | None, data: DataDescription) -> CheckpointMatch:
    """Match a dataset to the data that a checkpoint was trained on, or raise an error that shows both sides."""
    match = CheckpointMatch()
    if trained:
        _match_classes(trained, data, match)
        match_dataset_bands(trained, data, match)
        match_dataset_values(trained, data, match)
    return match


def require_same_order(runner: Runner, trained: DataDescription | None, data: DataDescription, remedy: str) -> None:
    """Raise if a dataset would need converting for some weights, where nothing can convert it."""
    match = match_checkpoint(trained, data)
    if match.changes_anything:
        sides = ' '.join(
            re.split(r'\. (?:They|The|Only) (?!dataset)', message)[0] + '.'
            for message in (*match.notes, *match.caveats)
        )
        raise InputError(f'{sides} {remedy}')
    match.log(runner)


def check_stock_loop_order(runner: Runner, stage: str) -> None:
    """Raise if mmengine's own loop, which goes by position, is to score weights on a dataset in another order."""
    loop = f'Scene{stage.title()}Loop'
    if (trained := get_trained_on(runner)) and not hasattr(getattr(runner, f'{stage}_loop'), 'matches_checkpoint'):
        data = DataDescription.of_dataset(getattr(runner, f'{stage}_dataloader').dataset)
        require_same_order(runner, trained, data, f"Set {stage}_cfg=dict(type='{loop}'), which converts between them.")
