"""Planning a dataset from a user's own images and labels. All faults are reported together, before any writing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..common.errors import InputError, listing, raise_together
from ..common.limits import MAX_CLASSES
from ..common.workers import map_in_threads
from ..datasets.manifest import Manifest
from ..geo.raster import RASTER_SUFFIXES, Imagery, open_raster
from ..geo.vectors import VECTOR_SUFFIXES
from .class_file import ClassEntry, parse_colour, parse_integer, read_class_file
from .mask_survey import mask_legend, survey_mask
from .masks import LabelSource, MaskLabels, check_same_grid
from .members import Member
from .pairing import UserFile, assign_splits, list_files, list_images, pair, scene_ids, separate
from .plan import Plan, SceneSource
from .vector_labels import VectorLabels


@dataclass
class FolderOptions:
    """The flags of ``mmrs prepare folder``."""

    images: Sequence[Path]
    labels: Sequence[Path]
    classes: Path | None = None
    encoding: str | None = None
    ignore: Sequence[str] = ()
    bands: Sequence[int] | None = None
    label_field: str | None = None
    layer: str | None = None
    uncovered: str = 'background'
    val_fraction: float = 0.2
    test_fraction: float = 0
    seed: int = 0


def _ignored_entry(text: str) -> ClassEntry:
    colour = parse_colour(text)
    if colour is None and parse_integer(text) is None:
        raise InputError(f"--ignore {text} is neither a value such as 0 nor a colour such as '#9B9B9B' or 155,155,155.")
    return ClassEntry('ignore', parse_integer(text), colour)


class _FolderSurvey:
    def __init__(self, options: FolderOptions) -> None:
        self.options = options
        self.listed = read_class_file(options.classes, options.encoding) if options.classes else []
        self.ignored = [_ignored_entry(text) for text in options.ignore]
        self.notes: list[str] = []
        self.problems: list[str] = []
        self.about = Manifest('folder', [], [], [])

    def check_images(self, images: list[UserFile]) -> list[UserFile]:
        """The readable ones. The commonest band count and type are taken for the right ones."""

        def inspect(file: UserFile) -> tuple[UserFile, list[str], str]:
            with Imagery.open(file.path) as imagery:
                names = imagery.select(self.options.bands).band_names()
                return file, names, f'{len(names)} bands of {imagery.dtype}'

        found, problems = map_in_threads(inspect, images, 'Checking images')
        self.problems += problems
        if found:
            usual = Counter(kind for _, _, kind in found).most_common(1)[0][0]
            self.about.bands = next(names for _, names, kind in found if kind == usual)
            self.problems += [
                f'{file.path} has {kind}, but most images have {usual}. Convert it, or choose bands with --bands.'
                for file, _, kind in found
                if kind != usual
            ]
        return [file for file, _, _ in found]

    def from_masks(self, images: list[UserFile], masks: list[UserFile]) -> dict[UserFile, LabelSource]:
        images, masks = separate(images, masks)
        if (
            all(root.is_file() for root in (*self.options.images, *self.options.labels))
            and len(images) == len(masks) == 1
        ):
            pairs = {images[0]: masks[0]}
        else:
            pairs, self.problems = pair(images, masks)
        readable = self.check_images(list(pairs))
        surveys, problems = map_in_threads(survey_mask, [mask.path for mask in pairs.values()], 'Checking masks')
        surveyed = {survey.path for survey in surveys}

        def check_grid(file: UserFile) -> None:
            with open_raster(file.path) as image, open_raster(pairs[file].path) as mask:
                check_same_grid(image, str(file.path), mask, str(pairs[file].path), placed=True)

        checkable = [file for file in readable if pairs[file].path in surveyed]
        self.problems += problems + map_in_threads(check_grid, checkable, 'Checking grids')[1]
        legend = mask_legend(surveys, self.listed, self.ignored, self.notes, self.problems)
        self.about.classes, self.about.palette = legend.classes, [list(colour) for colour in legend.palette]
        return {
            image: MaskLabels(Member(mask.path, ()), legend.table, legend.by_colour) for image, mask in pairs.items()
        }

    def from_vectors(self, images: list[UserFile], paths: list[Path]) -> dict[UserFile, LabelSource]:
        options = self.options
        labels = VectorLabels(
            paths,
            self.listed,
            self.ignored,
            options.label_field,
            options.layer,
            options.uncovered == 'ignore',
            self.notes,
        )

        def inspect(file: UserFile) -> Path | None:
            with open_raster(file.path) as image:
                return None if labels.touches(image, str(file.path)) else file.path

        results, problems = map_in_threads(inspect, self.check_images(images), 'Placing polygons')
        self.problems += problems
        bare = [path for path in results if path]
        if results and len(bare) == len(results):
            self.problems.append(f'No polygon of {listing(paths)} lies on any image. Check the CRS of both.')
        elif bare:
            self.notes.append(f'No polygon lies on {listing(bare)}.')
        self.about.classes, self.about.palette = labels.classes, [list(colour) for colour in labels.palette]
        return dict.fromkeys(images, labels)


def plan_folder(options: FolderOptions) -> Plan:
    survey, images = _FolderSurvey(options), list_images(options.images)
    masks = list_files(options.labels, RASTER_SUFFIXES, '--labels')
    class_file = options.classes and options.classes.resolve()
    vectors = [
        file.path
        for file in list_files(options.labels, VECTOR_SUFFIXES, '--labels')
        if file.path.resolve() != class_file
    ]
    if vectors and not separate(images, masks)[1]:
        labels = survey.from_vectors(images, vectors)
    elif masks:
        labels = survey.from_masks(images, masks)
    else:
        raise InputError(
            f'No labels in {listing(options.labels)}. Expected: mask images, or a GeoJSON, GeoPackage or Shapefile.'
        )
    raise_together('The folder cannot be prepared:', survey.problems)
    if not 2 <= len(survey.about.classes) <= MAX_CLASSES:
        raise InputError(
            f'{listing(options.labels)} gives {len(survey.about.classes)} classes '
            f'({listing(survey.about.classes, 4)}); '
            f'mmrs takes 2 to {MAX_CLASSES}. List them, with the background, in a file for --classes.'
        )

    ids = scene_ids(list(labels))
    splits = assign_splits(list(labels), ids, options.val_fraction, options.test_fraction, options.seed)
    if 'val' not in splits:
        survey.notes.append(
            'No scene is left for val, since scenes are never cut. Scores will be on the training data.'
        )
    scenes = [
        SceneSource(scene_id, split, Member(file.path, ()), {'full': labels[file]}, options.bands)
        for scene_id, split, file in zip(ids, splits, labels, strict=True)
    ]
    return Plan(survey.about, scenes, survey.notes)
