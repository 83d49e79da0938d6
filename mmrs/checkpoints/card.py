"""The model card: all that prediction needs to know besides the network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ..common.errors import InputError, format_list, logger, plural
from ..common.limits import MAX_CLASSES
from ..geo.bands import Band
from ..matching.description import PERCENTILES, DescriptionMixin, ImageryDescription
from ..visualization.colours import choose_colours

ANY_DTYPE = 'any'  # of a model whose config does not tell
_DEFAULT_WINDOW = 512
# What mmseg's own datasets are taken to hold: red, green and blue, over the whole range of 8 bits.
_PHOTOS = ImageryDescription(
    [Band(name, number, is_guess=True) for number, name in enumerate('RGB', 1)],
    [[2.55 * percent for percent in PERCENTILES]] * 3,
)


def accepts_dtype(trained: str, given: str) -> bool:
    """Tell whether a model that was trained on one data type can take another without conversion."""
    return trained in (given, ANY_DTYPE) or (trained.startswith('float') and given.startswith('float'))


@dataclass
class ModelCard(DescriptionMixin):
    """A model's classes, the imagery that it expects, its normalisation and its sliding window."""

    classes: list[str]
    palette: list[list[int]]
    bands: list[str]  # in file order
    dtype: str
    value_range: list[float]
    resolution: float | None  # metres per pixel
    mean: list[float]  # in file order, as is std
    std: list[float]
    reverse_bands: bool  # whether the network takes the bands in reverse file order, such as BGR
    window: list[int]  # height, width
    overlap: list[int]  # between neighbouring windows, in pixels
    codes: list[list[int]] = field(default_factory=list)  # each class's values in the user's own labels
    # The repr goes into the cache key of some maps, so later fields stay out of it.
    imagery: dict[str, Any] | None = field(default=None, repr=False)  # an ImageryDescription
    skipped_steps: list[str] = field(default_factory=list, repr=False, compare=False)  # of the test pipeline
    resize: dict[str, Any] | None = field(default=None, repr=False, compare=False)  # that pipeline's, for photos
    # The indices of the classes that are split into objects. If there are any, the network also gives core scores.
    objects: list[int] = field(default_factory=list, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)  # for people to read

    def __post_init__(self) -> None:
        sizes_match = len(self.bands) == len(self.mean) == len(self.std) and len(self.classes) == len(self.palette)
        if not sizes_match or not 0 < len(self.classes) <= MAX_CLASSES or min(self.std) <= 0:
            raise InputError(
                f'The data has {plural(len(self.bands), "band")} and {plural(len(self.classes), "class")}, but the '
                f'config has {plural(len(self.mean), "mean")}, {plural(len(self.std), "std")} and '
                f'{plural(len(self.palette), "palette colour")}. Give one mean and one positive std per band, and one '
                f'colour per class, for 1 to {MAX_CLASSES} classes; `mmrs config` writes them.'
            )

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> 'ModelCard':
        lists = {name: list[Any]() for name in ('codes', 'skipped_steps', 'objects')}
        known = {**lists, 'imagery': None, 'resize': None, 'provenance': {}, **content}  # older cards lack these
        return cls(**{item.name: known[item.name] for item in fields(cls)})

    @classmethod
    def from_config(cls, model: Mapping[str, Any], dataset_meta: Mapping[str, Any]) -> 'ModelCard':
        """Build a card from a model's config and the metainfo of an mmrs or mmseg dataset."""
        preprocessor, test_cfg = model.get('data_preprocessor') or {}, model.get('test_cfg') or {}
        bands = list(dataset_meta.get('bands') or _default_band_names(len(preprocessor.get('mean') or 'RGB')))
        num_bands = len(bands)
        loader_reverses = 'bands' not in dataset_meta  # mmseg's loaders give BGR; ours keep the file's order
        preprocessor_reverses = bool(preprocessor.get('bgr_to_rgb') or preprocessor.get('rgb_to_bgr'))
        reverse = num_bands == 3 and loader_reverses != preprocessor_reverses
        mean = _per_band(preprocessor.get('mean') or [0], num_bands, reverse)
        std = _per_band(preprocessor.get('std') or [1], num_bands, reverse)
        window = _to_pair(test_cfg.get('crop_size') or preprocessor.get('size') or _DEFAULT_WINDOW)
        stride = _to_pair(test_cfg.get('stride') or [length - length // 4 for length in window])
        classes = list(dataset_meta.get('classes') or ())
        if not classes:
            head = model['decode_head'][-1] if isinstance(model['decode_head'], list) else model['decode_head']
            classes = [f'class_{index}' for index in range(min(head['num_classes'], MAX_CLASSES + 1))]
        return cls(
            classes=[str(name) for name in classes],
            palette=[
                [int(part) for part in colour]
                for colour in dataset_meta.get('palette') or choose_colours(list(map(str, classes)))
            ],
            bands=bands,
            dtype=dataset_meta.get('dtype', 'uint8'),
            value_range=list(dataset_meta.get('value_range', (0, 255))),
            resolution=dataset_meta.get('resolution'),
            mean=mean,
            std=std,
            reverse_bands=reverse,
            window=window,
            overlap=[max(0, length - step) for length, step in zip(window, stride, strict=True)],
            codes=[[int(code) for code in codes] for codes in dataset_meta.get('codes') or ()],
            imagery=_PHOTOS.to_dict() if loader_reverses and num_bands == 3 else dataset_meta.get('imagery'),
            objects=list(dataset_meta.get('objects') or ()) if has_object_head(model) else [],
        )


def has_object_head(model: Mapping[str, Any]) -> bool:
    """Tell whether a segmentor's config has an object head."""
    return bool(model.get('object_head')) or 'ObjectEncoderDecoder' in str(model.get('type'))


def warn_of_skipped_steps(steps: Sequence[str], source: object) -> None:
    if steps:
        logger.warning(
            f'The test pipeline of {source} has {format_list(steps)}, which mmrs leaves out. If the model needs that, '
            "change the images in the same way first, or predict with mmseg's inference_model."
        )


def _default_band_names(count: int) -> list[str]:
    return list('RGB') if count == 3 else [f'band{number}' for number in range(1, count + 1)]


def _per_band(values: Sequence[float], count: int, reverse: bool) -> list[float]:
    """Return one value per band, in file order. A single value stands for every band."""
    floats = [float(value) for value in values]
    if len(floats) == 1:
        return floats * count
    return floats[::-1] if reverse else floats


def _to_pair(value: Any) -> list[int]:
    return [value, value] if isinstance(value, int) else [int(length) for length in value]
