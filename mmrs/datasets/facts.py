"""The classes, splits and downloads of each public benchmark."""

from collections.abc import Mapping
from dataclasses import dataclass, field

Colour = tuple[int, int, int]
SPLITS = ('train', 'val', 'test')


@dataclass(frozen=True)
class DatasetFacts:
    """The description of a public benchmark."""

    name: str
    title: str
    classes: tuple[str, ...]
    palette: tuple[Colour, ...]
    source: str  # where to get it
    download: str  # the source argument in an example `mmrs prepare` command
    layout: str  # the files that `mmrs prepare` expects, for its error message
    split_ids: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    split_sizes: Mapping[str, int] = field(default_factory=dict)  # scene counts, for splits without split_ids
    bands: tuple[str, ...] = ('R', 'G', 'B')
    resolution: float | None = None  # metres per pixel
    patches_reduce_zero_label: bool = False  # whether 0 means ignore in mmseg's patches
    patches_eroded: bool = False  # whether mmseg's patches have the eroded labels, which ignore boundaries

    def split_size(self, split: str) -> int:
        return self.split_sizes.get(split, len(self.split_ids.get(split, ())))


def _areas(*numbers: int) -> tuple[str, ...]:
    return tuple(f'area{number}' for number in numbers)


def _dubai_parts(*tiles: int) -> tuple[str, ...]:
    return tuple(f'tile{tile}_{part:03}' for tile in tiles for part in range(1, 10))


_ISPRS_CLASSES = ('impervious_surface', 'building', 'low_vegetation', 'tree', 'car', 'clutter')
_ISPRS_PALETTE = ((255, 255, 255), (0, 0, 255), (0, 255, 255), (0, 255, 0), (255, 255, 0), (255, 0, 0))
_ISPRS_SOURCE = 'https://www.isprs.org/education/benchmarks/UrbanSemLab/default.aspx'
_POTSDAM_TRAIN = (
    '2_10 2_11 2_12 3_10 3_11 3_12 4_10 4_11 4_12 5_10 5_11 5_12 6_7 6_8 6_9 6_10 6_11 6_12 7_7 7_8 7_9 7_10 7_11 7_12'
)
_POTSDAM_TEST = '2_13 2_14 3_13 3_14 4_13 4_14 4_15 5_13 5_14 5_15 6_13 6_14 6_15 7_13'
POTSDAM_BANDS = {'RGB': ('R', 'G', 'B'), 'IRRG': ('IR', 'R', 'G'), 'RGBIR': ('R', 'G', 'B', 'IR')}

POTSDAM = DatasetFacts(
    name='potsdam',
    title='ISPRS Potsdam',
    classes=_ISPRS_CLASSES,
    palette=_ISPRS_PALETTE,
    source=_ISPRS_SOURCE,
    download='Potsdam.zip',
    layout='images such as top_potsdam_2_10_RGB.tif (2_Ortho_RGB.zip; --bands chooses IRRG or RGBIR) with '
    'labels such as top_potsdam_2_10_label.tif (5_Labels_all.zip) and ..._label_noBoundary.tif',
    split_ids={'train': tuple(_POTSDAM_TRAIN.split()), 'val': tuple(_POTSDAM_TEST.split())},
    resolution=0.05,
    patches_reduce_zero_label=True,
    patches_eroded=True,
)

VAIHINGEN = DatasetFacts(
    name='vaihingen',
    title='ISPRS Vaihingen',
    classes=_ISPRS_CLASSES,
    palette=_ISPRS_PALETTE,
    source=_ISPRS_SOURCE,
    download='Vaihingen.zip',
    layout='images such as top/top_mosaic_09cm_area1.tif (ISPRS_semantic_labeling_Vaihingen.zip) with labels of the '
    'same name (..._ground_truth_COMPLETE.zip) and ..._area1_noBoundary.tif',
    split_ids={
        'train': _areas(1, 3, 5, 7, 11, 13, 15, 17, 21, 23, 26, 28, 30, 32, 34, 37),
        'val': _areas(2, 4, 6, 8, 10, 12, 14, 16, 20, 22, 24, 27, 29, 31, 33, 35, 38),
        'stunet_train': _areas(1, 3, 5, 7, 13, 17, 21, 23, 26, 32, 37),
        'stunet_val': _areas(11, 15, 28, 30, 34),
    },
    bands=('IR', 'R', 'G'),
    resolution=0.09,
    patches_reduce_zero_label=True,
    patches_eroded=True,
)

LOVEDA = DatasetFacts(
    name='loveda',
    title='LoveDA',
    classes=('background', 'building', 'road', 'water', 'barren', 'forest', 'agriculture'),
    palette=((255, 255, 255), (255, 0, 0), (255, 255, 0), (0, 0, 255), (159, 129, 183), (0, 255, 0), (255, 195, 128)),
    source='https://github.com/Junjue-Wang/LoveDA',
    download='FOLDER_WITH_THE_ZIPS',
    layout='Train/Urban/images_png/1366.png with Train/Urban/masks_png/1366.png, and likewise Rural, Val and Test '
    '(Train.zip, Val.zip, Test.zip)',
    split_ids={
        'train': tuple(map(str, range(2522))),
        'val': tuple(map(str, range(2522, 4191))),
        'test': tuple(map(str, range(4191, 5987))),
    },
    resolution=0.3,
    patches_reduce_zero_label=True,
)

_ISAID_GREEN_BLUE = {  # each class's colour; red is always 0
    'background': (0, 0),
    'ship': (0, 63),
    'storage_tank': (63, 63),
    'baseball_diamond': (63, 0),
    'tennis_court': (63, 127),
    'basketball_court': (63, 191),
    'ground_track_field': (63, 255),
    'bridge': (127, 63),
    'large_vehicle': (127, 127),
    'small_vehicle': (0, 127),
    'helicopter': (0, 191),
    'swimming_pool': (0, 255),
    'roundabout': (191, 127),
    'soccer_field': (127, 191),
    'plane': (127, 255),
    'harbor': (100, 155),
}
ISAID = DatasetFacts(
    name='isaid',
    title='iSAID',
    classes=tuple(_ISAID_GREEN_BLUE),
    palette=tuple((0, green, blue) for green, blue in _ISAID_GREEN_BLUE.values()),
    source='https://captain-whu.github.io/iSAID/',
    download='FOLDER_WITH_TRAIN_AND_VAL',
    layout='P0002.png (train/images/part1.zip) with P0002_instance_color_RGB.png (train/Semantic_masks/images.zip), '
    'under folders named train, val and test',
    split_sizes={'train': 1411, 'val': 458, 'test': 937},
)

DUBAI = DatasetFacts(
    name='dubai',
    title='Dubai aerial imagery',
    classes=('building', 'land', 'road', 'vegetation', 'water'),
    palette=((60, 16, 152), (132, 41, 246), (110, 193, 228), (254, 221, 58), (226, 169, 41)),
    source='Humans in the Loop\'s "Semantic segmentation of aerial imagery", at https://humansintheloop.org',
    download='ZIP_OR_FOLDER',
    layout='Tile 1/images/image_part_001.jpg with Tile 1/masks/image_part_001.png',
    split_ids={'train': _dubai_parts(2, 5, 7, 8), 'val': _dubai_parts(1, 3), 'test': _dubai_parts(4, 6)},
)
DUBAI_UNLABELLED = ((155, 155, 155), (0, 0, 0))  # mask colours that mean ignore

BENCHMARKS = {facts.name: facts for facts in (POTSDAM, VAIHINGEN, LOVEDA, ISAID, DUBAI)}
