"""Working out how a dataset's classes, bands and units become those of the model that ``--from`` improves."""

import difflib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..checkpoints.card import ModelCard, accepts_dtype
from ..common.errors import InputError, format_list, logger, plural
from ..common.limits import MAX_CLASSES
from ..datasets.manifest import Manifest
from ..datasets.wrappers import merge_descriptions
from ..engine.checkpoint_match import CheckpointMatch, DataDescription, match_dataset_bands, match_dataset_values
from ..matching.bands import format_bands
from ..matching.classes import Classes, is_placeholder, pair_partial_labels
from ..prepare.labels.single_class import BLANKS
from ..sources.harmonise import MAX_RESOLUTION_RATIO
from ..visualization.colours import distinct_colours
from .config_writer import Commented, Reference, quote

Settings = dict[str, Any]
_TARGET_KEYS = ('classes', 'palette', 'codes', 'bands', 'dtype', 'value_range', 'resolution', 'imagery', 'objects')


def _describe(owner: object, source: ModelCard | Manifest) -> DataDescription:
    return DataDescription.from_metainfo(str(owner), {key: getattr(source, key) for key in _TARGET_KEYS})


def find_remembered_bands(card: ModelCard, manifest: Manifest) -> list[int] | None:
    """Return the ``--bands`` of the model's training, if names cannot pick them from files with as many bands."""
    trained, found = card.description, manifest.description
    if (
        not trained
        or not found
        or trained.band_count != found.band_count
        or all(band.is_named for band in trained.bands)
    ):
        return None
    numbers = [band.number for band in trained.bands if band.number <= (trained.band_count or 0)]
    return (
        None if numbers == [band.number for band in found.bands if band.number <= (found.band_count or 0)] else numbers
    )


def _match_imagery(trained: DataDescription, data: DataDescription) -> CheckpointMatch:
    match, model, root = CheckpointMatch(), trained.classes.owner, data.classes.owner
    match_dataset_bands(trained, data, match)
    if len(match.band_indices or data.bands) != len(trained.bands):
        raise InputError(
            f'{model} was trained on the bands {format_bands(trained.described_bands)}, and {root} has '
            f"{format_bands(data.described_bands)}. Select the model's bands with --bands, and pass --overwrite."
        )
    match_dataset_values(trained, data, match)
    is_declared = any(band.units for side in (trained, data) for band in side.described_bands)
    if not (is_declared or accepts_dtype(trained.dtype, data.dtype)):
        raise InputError(
            f'{model} was trained on {trained.dtype}, and {root} is {data.dtype}. Convert the imagery to the type and '
            'the value range of the first, as with gdal_translate -ot and -scale.'
        )
    return match


@dataclass
class DatasetConversion:
    """How one dataset is read for the model."""

    root: Path
    manifest: Manifest
    class_indices: list[int | None]
    imagery: CheckpointMatch

    def to_cfg(self, target: Reference, selection: Settings) -> Settings:
        """Return the config of a ``ConvertedSceneDataset`` of the selected scenes."""
        classes, conversion = target.value['classes'], self.imagery.conversion
        pairs = (
            f'{quote(name)} as {"unlabelled" if index is None else quote(classes[index])}'
            for name, index in zip(self.manifest.classes, self.class_indices, strict=True)
        )
        return {
            'type': 'ConvertedSceneDataset',
            'data_root': str(self.root.absolute()),
            **selection,
            'bands': self.imagery.band_indices and [index + 1 for index in self.imagery.band_indices],
            'target': target,
            'class_indices': Commented(self.class_indices, f'It reads {format_list(pairs, 12)}.'),
            **({'gains': list(conversion.gains), 'biases': list(conversion.biases)} if conversion else {}),
        }


class Target:
    """The classes and the imagery of the improved model: the earlier one's, and what the new data adds."""

    def __init__(self, card: ModelCard, path: Path) -> None:
        self._trained = _describe(path, card)
        self.settings: Settings = {key: getattr(card, key) for key in _TARGET_KEYS}

    def convert_earlier_data(self, root: Path) -> DatasetConversion:
        manifest = Manifest.load(root)
        data = _describe(root, manifest)
        pairs = pair_partial_labels(data.classes, self._trained.classes)
        indices = [pairs.get(index) for index in range(len(manifest.classes))]
        return DatasetConversion(root, manifest, indices, _match_imagery(self._trained, data))

    def convert_new_data(self, root: Path) -> DatasetConversion:
        """Match the new data to the model, say what is converted, and add the classes that the model lacks."""
        manifest = Manifest.load(root)
        data = _describe(root, manifest)
        imagery = _match_imagery(self._trained, data)
        counts = np.sum(list(manifest.class_counts.values()), 0)
        conversion = DatasetConversion(root, manifest, self._match_classes(data.classes, counts), imagery)
        if not any(count and index is not None for count, index in zip(counts, conversion.class_indices, strict=True)):
            raise InputError(f'{data.classes}, so it labels nothing for this model. {self._trained.classes}.')
        for message in (*imagery.notes, *imagery.caveats):
            logger.warning(message)
        self._add_imagery(manifest, imagery)
        objects = {index for each in manifest.objects if (index := conversion.class_indices[each]) is not None}
        self.settings['objects'] = sorted(objects.union(self.settings['objects']))
        return conversion

    def _match_classes(self, own: Classes, counts: np.ndarray) -> list[int | None]:
        model = self._trained.classes
        pairs = pair_partial_labels(own, model)
        if renamed := [(own.names[a], model.names[b]) for a, b in pairs.items() if own.names[a] != model.names[b]]:
            print(f"The labels' classes were taken for the model's: {format_list(map(' for '.join, renamed), 40)}.")
        unpaired = [index for index in range(len(own.names)) if index not in pairs and counts[index]]
        if blank := [index for index in unpaired if own.names[index].casefold() in BLANKS]:
            names = format_list(own.names[index] for index in blank)
            print(f'The model has no class {names}, so those pixels count as unlabelled.')
        added = [index for index in unpaired if index not in blank]
        unnamed = [own.names[index] for index in added if is_placeholder(own.names[index])]
        if 'foreground' in unnamed or (unnamed and model.is_named):
            raise InputError(
                f'{own}, and {model}. It is not known which of those, if any, is {format_list(unnamed)}. Name the '
                "labels' classes with --classes or --label-field, and pass --overwrite."
            )
        for index in added:
            pairs[index] = self._add_class(own, index)
        return [pairs.get(index) for index in range(len(own.names))]

    def _add_class(self, own: Classes, index: int) -> int:
        """Append a class, with a colour and a code that no other has, and return its index."""
        name, target, model = own.names[index], self.settings, self._trained.classes
        if len(target['classes']) == MAX_CLASSES:
            raise InputError(f'{name} cannot be added to {plural(MAX_CLASSES, "class")}. Leave it out with --ignore.')
        close = difflib.get_close_matches(name, model.names, 1, 0.75)
        meant = f"the model's {close[0]}" if close else f"one of the model's ({format_list(model.names, 12)})"
        logger.warning(
            f'{name} is added as a new class. If it is {meant}, rename it in the labels, and pass --overwrite.'
        )
        colours = (own.palette[index], *distinct_colours(len(target['classes']) + 1))
        colour = next((list(each) for each in colours if list(each) not in target['palette']), list(colours[0]))
        if target['codes']:
            taken = {code for codes in target['codes'] for code in codes}
            free = [code for code in (own.codes[index] if own.codes else ()) if code not in taken]
            target['codes'] = [*target['codes'], free or [max(taken) + 1]]
        target.update(classes=[*target['classes'], name], palette=[*target['palette'], colour])
        return len(target['classes']) - 1

    def _add_imagery(self, manifest: Manifest, match: CheckpointMatch) -> None:
        """Widen the description to the new data's values and resolutions, so that predicting on them does not warn."""
        target, own = self.settings, manifest.description
        if (
            (old := target['resolution'])
            and (new := manifest.resolution)
            and max(old / new, new / old) > MAX_RESOLUTION_RATIO
        ):
            logger.warning(
                f'The new imagery has a ground resolution of {new:.3g} m, and the model was trained on {old:.3g} m. It '
                'must now learn both. To give it one, resample the imagery first, as with gdalwarp -tr.'
            )
        if own and own.percentiles and self._trained.imagery and self._trained.imagery.percentiles:
            own = own.select(match.band_indices or range(len(manifest.bands)))
            if match.conversion:
                own = replace(own, percentiles=match.conversion.exact(np.array(own.percentiles)).tolist())
            target['imagery'] = merge_descriptions([target['imagery'], own.to_dict()])
