"""Datasets of whole scenes."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.dataset import BaseDataset
from mmseg.registry import DATASETS

from ..common.errors import InputError, format_list, logger, plural
from ..common.limits import IGNORE
from ..matching.classes import pair_names
from .catalog import Catalog, Selection, load_catalog
from .class_locations import ClassLocations, ForegroundSampler
from .facts import BENCHMARKS, DUBAI, ISAID, LOVEDA, POTSDAM, VAIHINGEN, DatasetFacts
from .pipelines import adapt_pipeline, converts_from_bgr, find_crop_size, loads_in_file_order, measure_reversal
from .samplers import seed_generators, seeded_index
from .scene import InMemoryScene, Scene


class _Metainfo(dict[str, Any]):
    """A dataset's metainfo, whose ``keys()`` leaves out what may differ between the members of a ``ConcatDataset``.

    mmengine requires every key listed there to be equal. It is stored as a plain dict.
    """

    def keys(self) -> Any:
        return super().keys() - {'palette', 'value_range', 'resolution', 'codes', 'imagery', 'objects'}

    def __deepcopy__(self, memo: dict[int, Any]) -> '_Metainfo':
        return _Metainfo(copy.deepcopy(dict(self.items()), memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


@DATASETS.register_module()
class SceneDataset(BaseDataset):
    """A dataset of whole scenes: a folder that ``mmrs prepare`` wrote, or one in mmseg's patch layout.

    Args:
        data_root: The folder.
        split: 'train', 'val', 'test', or a named split of the dataset such as 'stunet_val'.
        scenes: Use these ids only, from any split.
        domain: 'urban' or 'rural', for LoveDA.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. The benchmarks set their own default.
        labels: The labels to train on, 'full' or 'eroded'. The default is 'full', if the scene has them.
            Scoring always uses both.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do on your
            own data, and not on the benchmarks, whose recipes draw windows uniformly.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels. The
            rest are placed uniformly. It overrides ``seek_labels``.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline`` and ``test_mode``.
    """

    facts: DatasetFacts | None = None
    # mmseg's analysis tools read these. The labels that the pipeline gives always start at 0.
    ignore_index = IGNORE
    reduce_zero_label = False

    def __init__(
        self,
        data_root: str,
        split: str = 'train',
        scenes: Sequence[str] | None = None,
        domain: str | None = None,
        bands: Sequence[str | int] | None = None,
        metainfo: dict[str, Any] | None = None,
        reduce_zero_label: bool | None = None,
        labels: str | None = None,
        seek_labels: bool | None = None,
        class_chances: Sequence[float] | None = None,
        in_memory: bool = False,
        **kwargs: Any,
    ) -> None:
        overrides = dict(metainfo or {})
        ids = None if scenes is None else [str(name) for name in ([scenes] if isinstance(scenes, str) else scenes)]
        selection = Selection(split, ids, domain, bands, labels)
        catalog = load_catalog(str(data_root), selection, self.facts, overrides.get('classes'), reduce_zero_label)
        self.catalog = self._convert(catalog)
        manifest = self.catalog.manifest
        self._seek_labels = manifest.name not in BENCHMARKS if seek_labels is None else seek_labels
        self._class_chances, self._in_memory = class_chances, in_memory
        if class_chances and (len(class_chances) != len(manifest.classes) or min(class_chances) < 0):
            raise InputError(
                f'class_chances={list(class_chances)} must have one fraction of at least 0 per class, '
                f'and {data_root} has {plural(len(manifest.classes), "class")}.'
            )
        for key in {'classes', 'palette'} & set(overrides):
            if len(overrides[key]) != len(manifest.classes):
                raise InputError(
                    f"metainfo['{key}'] has {plural(len(overrides[key]), 'entry', 'entries')}, but {data_root} has "
                    f'{plural(len(manifest.classes), "class")}. Give one per class.'
                )
            if key == 'classes' and any(
                new != old for new, old in pair_names(overrides[key], manifest.classes).items()
            ):
                logger.warning(
                    f'{data_root} has the classes {format_list(manifest.classes, 40)}, and metainfo renames them by '
                    f'position to {format_list(overrides[key], 40)}. It does not reorder the labels.'
                )
            setattr(manifest, key, list(overrides[key]))
        from_manifest = {
            'classes': tuple(manifest.classes),
            'palette': manifest.palette,
            'bands': manifest.bands,
            'dtype': manifest.dtype,
            'value_range': manifest.value_range,
            'resolution': manifest.resolution,
            'codes': manifest.codes,
            'imagery': manifest.imagery,
            'objects': manifest.objects,
        }
        super().__init__(data_root=str(data_root), serialize_data=False, **kwargs)
        # Not passed as metainfo=, since mmengine would try to open its strings as files.
        self._metainfo = _Metainfo({**self._metainfo, **overrides, **from_manifest})  # type: dict[str, Any]
        self.METAINFO = dict(self._metainfo.items())
        self.pipeline.transforms = adapt_pipeline(self.pipeline.transforms, self.catalog)

    def _convert(self, catalog: Catalog) -> Catalog:
        """Return the catalog as this dataset presents it."""
        return catalog

    def load_data_list(self) -> list[dict[str, Any]]:
        manifest, scenes = self.catalog.manifest, self.catalog.scenes
        if self.pipeline.transforms and not find_crop_size(self.pipeline.transforms):
            # mmseg's confusion_matrix.py pairs the items with the sorted names of the prediction files.
            scenes = sorted(scenes, key=lambda scene: f'{scene.id}.png')
        return [
            {
                'scene': InMemoryScene(scene) if self._in_memory else scene,
                'img_path': str(scene.image),
                'seg_map_path': str(scene.training_labels) if scene.labels else None,
                'area': scene.height * scene.width,
                'band_mean': manifest.band_mean,
                'band_std': manifest.band_std,
                'object_classes': manifest.objects,
                'reduce_zero_label': scene.reduce_zero_label,
                'label_map': None,
                'seg_fields': [],
            }
            for scene in scenes
        ]

    @property
    def used_catalog(self) -> Catalog:
        """The catalog, without the scenes that ``indices`` or a subclass's filter has left out."""
        used = {self.get_data_info(index)['scene'].id for index in range(len(self))}
        catalog = self.catalog
        if len(used) == len(catalog.scenes):
            return catalog
        reason = f'{len(used)} of the {len(catalog.scenes)} prepared scenes of {catalog.split}'
        return replace(catalog, scenes=[scene for scene in catalog.scenes if scene.id in used], partial_reason=reason)

    @cached_property
    def _loader_reverses(self) -> bool | None:
        """Whether a loader other than ours gives the bands reversed, or None if that cannot be told."""
        with seed_generators(seeded_index(0, 0)):
            return measure_reversal(self.pipeline.transforms, self.get_data_info(0))

    def _is_in_file_order(self) -> bool | None:
        """Return whether the pipeline's images are in file order, or None if that cannot be told."""
        transforms = self.pipeline.transforms
        if not transforms or loads_in_file_order(transforms):
            return True
        is_reversed = self._loader_reverses
        return True if converts_from_bgr(transforms) else None if is_reversed is None else not is_reversed

    @cached_property
    def foreground_sampler(self) -> ForegroundSampler:
        scenes = [info['scene'] for info in self.data_list]
        return ForegroundSampler(scenes, ClassLocations(Path(self.data_root)), self._seek_labels, self._class_chances)

    def prepare_data(self, idx: int) -> Any:
        """Run the pipeline, which may oversample the foreground and draw more scenes for a mosaic.

        The data sample lists the additional scenes in ``mosaic_paths``, and gives its band order in ``in_file_order``.
        """

        def draw_scene() -> Scene:
            return self.data_list[np.random.randint(len(self))]['scene']

        paths: list[str] = []
        helpers = {'draw_scene': draw_scene, 'foreground_sampler': self.foreground_sampler, 'mosaic_paths': paths}
        info, in_file_order = self.get_data_info(idx), self._is_in_file_order()
        if in_file_order is False:
            info.update(band_mean=info['band_mean'][::-1], band_std=info['band_std'][::-1])
        elif in_file_order and not converts_from_bgr(self.pipeline.transforms):
            info['in_file_order'] = True
        item = self.pipeline({**info, **helpers})
        if isinstance(item, dict):
            for key in (*helpers, 'loaded_scene'):  # a worker could not pickle the helpers
                item.pop(key, None)
            notes: dict[str, Any] = {'in_file_order': in_file_order, 'is_8_bit': self.catalog.manifest.dtype == 'uint8'}
            notes.update({'mosaic_paths': paths} if paths else {})
            samples = item.get('data_samples', [])
            for sample in samples if isinstance(samples, list) else [samples]:  # TestTimeAug makes several
                sample.set_metainfo(notes)
        return item

    def __getitem__(self, index: int) -> dict[str, Any]:
        with seed_generators(index):
            return super().__getitem__(int(index))


@DATASETS.register_module()
class PotsdamSceneDataset(SceneDataset):
    """The ISPRS Potsdam dataset.

    Args:
        data_root: The folder that ``mmrs prepare potsdam`` wrote, or one in mmseg's patch layout.
        split: 'train', or 'val' for the 14 official test tiles.
        scenes: Use these ids only, from any split.
        domain: Leave it out: this dataset has no domains.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. By default it is.
        labels: The labels to train on, 'full' or 'eroded'. The default is 'full', if the scene has them.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do not.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline``.
    """

    facts = POTSDAM


@DATASETS.register_module()
class VaihingenSceneDataset(SceneDataset):
    """The ISPRS Vaihingen dataset.

    Args:
        data_root: The folder that ``mmrs prepare vaihingen`` wrote, or one in mmseg's patch layout.
        split: 'train', 'val' for the 17 official test tiles, or ST-UNet's 'stunet_train' and 'stunet_val'.
        scenes: Use these ids only, from any split.
        domain: Leave it out: this dataset has no domains.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. By default it is.
        labels: The labels to train on, 'full' or 'eroded'. The default is 'full', if the scene has them.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do not.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline``.
    """

    facts = VAIHINGEN


@DATASETS.register_module()
class LoveDASceneDataset(SceneDataset):
    """The LoveDA dataset (Wang et al., 2021).

    Args:
        data_root: The folder that ``mmrs prepare loveda`` wrote, or one in mmseg's patch layout.
        split: 'train', 'val', or 'test', which has no labels.
        scenes: Use these ids only, from any split.
        domain: 'urban' or 'rural'. The default is both.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. By default it is.
        labels: Leave it out: this dataset has only 'full' labels.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do not.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline``.
    """

    facts = LOVEDA


@DATASETS.register_module()
class ISAIDSceneDataset(SceneDataset):
    """The iSAID dataset (Waqas Zamir et al., 2019).

    Args:
        data_root: The folder that ``mmrs prepare isaid`` wrote, or one in mmseg's patch layout.
        split: 'train', 'val', or 'test', which has no labels.
        scenes: Use these ids only, from any split.
        domain: Leave it out: this dataset has no domains.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. By default it is not.
        labels: Leave it out: this dataset has only 'full' labels.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do not.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline``.
    """

    facts = ISAID


@DATASETS.register_module()
class DubaiSceneDataset(SceneDataset):
    """The aerial imagery of Dubai from Humans in the Loop.

    Args:
        data_root: The folder that ``mmrs prepare dubai`` wrote.
        split: 'train', 'val' or 'test', which are split by tile.
        scenes: Use these ids only, from any split.
        domain: Leave it out: this dataset has no domains.
        bands: Names from ``dataset.json``, or numbers from 1. The default is all.
        metainfo: ``classes`` and ``palette`` in place of the dataset's own.
        reduce_zero_label: In mmseg's layout, whether 0 is ignore. By default it is not.
        labels: Leave it out: this dataset has only 'full' labels.
        seek_labels: Whether training windows oversample sparse labels and rare classes. By default they do not.
        class_chances: For each class, the fraction of the training windows that must contain one of its pixels.
        in_memory: Whether to read every scene once and keep it in memory.
        **kwargs: The arguments of mmengine's ``BaseDataset``, such as ``pipeline``.
    """

    facts = DUBAI
