"""A prepared dataset, read in the classes and units of a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mmseg.registry import DATASETS

from ..common.errors import InputError, plural
from ..matching.values import Conversion
from .catalog import Catalog
from .scene import Scene
from .scene_datasets import SceneDataset


def _recount(counts: Sequence[int], indices: Sequence[int | None], num_classes: int) -> list[int]:
    result = [0] * num_classes
    for index, count in zip(indices, counts, strict=False):
        if index is not None:
            result[index] += count
    return result


def convert_catalog(
    catalog: Catalog,
    target: dict[str, Any],
    class_indices: Sequence[int | None],
    gains: Sequence[float] | None = None,
    biases: Sequence[float] | None = None,
) -> Catalog:
    """Return a catalog whose scenes are read as :class:`ConvertedSceneDataset` describes."""
    own, num_classes = catalog.manifest, len(target['classes'])
    is_in_range = all(index is None or 0 <= index < num_classes for index in class_indices)
    if len(class_indices) != len(own.classes) or not is_in_range or len(own.bands) != len(target['bands']):
        raise InputError(
            f'A dataset of {plural(len(own.classes), "class")} and {plural(len(own.bands), "band")} cannot be read as '
            f'{plural(num_classes, "class")} and {plural(len(target["bands"]), "band")} with '
            f'class_indices={list(class_indices)}. If it has been prepared again, write the config again too.'
        )
    conversion = Conversion(tuple(gains), tuple(biases), target['dtype']) if gains and biases else None
    objects = sorted({index for each in own.objects if (index := class_indices[each]) is not None})
    # A benchmark's protocols go by its own classes.
    manifest = replace(own, name='folder', **{'objects': objects, **target})
    manifest.class_counts = {
        split: _recount(counts, class_indices, num_classes) for split, counts in own.class_counts.items()
    }
    if conversion:
        manifest.band_mean = conversion.exact(np.array(own.band_mean)).tolist()
        manifest.band_std = np.abs(np.multiply(own.band_std, conversion.gains)).tolist()

    def convert(scene: Scene) -> Scene:
        return replace(
            scene,
            num_classes=num_classes,
            class_indices=list(class_indices),
            conversion=conversion,
            object_classes=objects,
            class_counts=scene.class_counts and _recount(scene.class_counts, class_indices, num_classes),
            source=f'{scene.source} as {list(class_indices)}',  # the stored class locations no longer apply
        )

    return replace(catalog, manifest=manifest, scenes=[convert(scene) for scene in catalog.scenes])


@DATASETS.register_module()
class ConvertedSceneDataset(SceneDataset):
    """A prepared dataset whose labels and values are converted, as they are read, to those of a model.

    ``mmrs fit --from`` works out its arguments.

    Args:
        data_root: The folder.
        target: What the dataset is to look like: ``classes``, ``palette``, ``codes``, ``bands``, ``dtype``,
            ``value_range``, ``resolution``, ``imagery`` and ``objects``, as in ``dataset.json``.
        class_indices: For each of the dataset's classes, its index in the target's, or None to leave it unlabelled.
        gains: For each selected band, the factor that gives the target's units. By default, values stay as they are.
        biases: For each, what is then added.
        **kwargs: The other arguments of :class:`SceneDataset`. Its ``bands`` must select the target's, in order.
    """

    def __init__(
        self,
        data_root: str,
        target: dict[str, Any],
        class_indices: Sequence[int | None],
        gains: Sequence[float] | None = None,
        biases: Sequence[float] | None = None,
        **kwargs: Any,
    ) -> None:
        self._conversion = target.to_dict() if hasattr(target, 'to_dict') else target, class_indices, gains, biases
        super().__init__(data_root, **kwargs)

    def _convert(self, catalog: Catalog) -> Catalog:
        return convert_catalog(catalog, *self._conversion)
