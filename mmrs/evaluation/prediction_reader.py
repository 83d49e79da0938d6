"""Finding and reading the predictions of any tool, on a dataset's grids and in its classes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list
from ..common.limits import IGNORE
from ..datasets.manifest import Manifest
from ..datasets.scene import Scene
from ..geo.class_tags import read_class_tags
from ..geo.footprints import Footprints
from ..geo.georeference import find_grid
from ..geo.pixel_grid import DEGREES, PixelGrid
from ..geo.raster import apply_lut, open_raster, read_grid, strips, window_strips, wrap_read_errors
from ..geo.warping import Warper
from ..matching.classes import Classes, describe_by_position, match_classes
from ..prepare.labels.masks import GREY, has_colours, pack_colour, read_keys, unpack_colour
from ..sources.diagnostics import Diagnostics, escape_message
from ..sources.discovery import list_files
from ..sources.raster_files import sort_files

_BLOCK_SUFFIX = re.compile(r'_r\d+c\d+')  # in the id of a block that was cut from a larger scene
BY_PRODUCTS = ('.preview', '.probabilities', '.confidence', '.objects')
_FULL_COVERAGE = 0.999
_RENAME = 'To rename the classes of a dataset, run `mmrs prepare folder` again with --classes.'


def _index_by_name(files: Sequence[Path], ids: set[str]) -> tuple[dict[str, list[Path]], dict[str, set[Path]]]:
    """Return the files by their stem, and those whose stem is no id by each run of its words."""
    exact, partial = defaultdict(list), defaultdict(set)
    for path in files:
        stem = path.stem.casefold()
        exact[stem].append(path)
        if stem not in ids and not stem.endswith(BY_PRODUCTS):
            words = stem.split('_')
            for start in range(len(words)):
                for end in range(start + 1, len(words) + 1):
                    partial['_'.join(words[start:end])].add(path)
    return exact, partial


def _find_by_footprint(files: Sequence[Path], scenes: Sequence[Scene]) -> dict[str, list[Path]]:
    """Return the maps that lie on each scene, such as a mosaic or its tiles."""

    def read_map_grid(path: Path) -> PixelGrid:
        with open_raster(path) as raster:
            return PixelGrid(1, 1) if has_colours(raster) else find_grid(raster)  # which may well be the imagery

    opened = Diagnostics().check_each(read_map_grid, files, 'Opening maps')
    files, grids = [path for path, _ in opened], [grid for _, grid in opened]
    footprints, found = Footprints(grids), {}
    for scene in scenes:
        grid = read_grid(scene.image)
        hits = footprints.overlapping(grid) if grid.is_georeferenced else []
        if sum(Warper(grids[index], grid).coverage for index in hits) > 1.5:
            listed = format_list(files[index] for index in hits)
            raise InputError(f'Several maps lie on scene {scene.id}: {listed}. Name one after it, or keep only one.')
        if hits:
            found[scene.id] = [files[index] for index in hits]
    return found


def find_predictions(
    folder: Path, scenes: Sequence[Scene], manifest: Manifest, diagnostics: Diagnostics
) -> dict[str, list[Path]]:
    """Return the prediction files by scene id, leaving out scenes that have none.

    A file matches if its stem is the id or, failing that, contains it between underscores, as in top_2_13_label. A
    scene without such a file takes the maps that lie on it and are named after no scene.
    """
    if not folder.exists():
        raise InputError(f'{folder}: no such folder or file. Give the folder that holds the predictions, or a map.')
    files = [file.path for file in sort_files(list_files([folder], 'MAP')).rasters]
    exact, partial = _index_by_name(files, {scene.id.casefold() for scene in scenes})
    found = {}
    for scene in scenes:
        candidates = sorted(exact[scene.id.casefold()] or partial[scene.id.casefold()])
        if not candidates and scene.cut_from:  # try a prediction of the whole scene that this block is from
            parent = scene.cut_from['id'].casefold()
            candidates = sorted(
                exact[parent] or {path for path in partial[parent] if not _BLOCK_SUFFIX.search(path.stem)}
            )
        if len(candidates) > 1:
            raise InputError(f'Scene {scene.id} has several predictions: {format_list(candidates)}. Keep one.')
        if candidates:
            found[scene.id] = candidates
    if lacking := [scene for scene in scenes if scene.id not in found]:
        ids = [
            *(scene.id for scene in scenes),
            *(name for entry in manifest.entries for name in (entry.id, entry.whole_id)),
        ]
        named = {path for name in ids for path in (*exact[name.casefold()], *partial[name.casefold()])}
        if unnamed := [path for path in files if path not in named and not path.stem.endswith(BY_PRODUCTS)]:
            for scene_id, paths in _find_by_footprint(unnamed, lacking).items():
                found[scene_id] = paths
                diagnostics.notes.add('{files} [was|were] matched to the scenes by georeference, not by name.', *paths)
    if not found:
        raise InputError(
            f'{folder} holds no prediction for any scene. Expected names such as {scenes[0].id}.png or .tif; found '
            f'{format_list(path.name for path in files) or "no images"}. Rename them, '
            'or choose the --split that they are for.'
        )
    return found


def _describe_place(grid: PixelGrid) -> str:
    outline = grid.outline_in(DEGREES) if grid.is_georeferenced else None
    if outline is None:
        return f'{grid.centre[0]:.8g}, {grid.centre[1]:.8g}'
    return f'longitude {outline.centroid.x:.5f}, latitude {outline.centroid.y:.5f}'


def place_prediction(scene: Scene, raster: DatasetReader, path: Path) -> Window | Warper:
    """Return the scene's window in a prediction or, if their georeferences differ, the warp between the two."""
    grid, parent = find_grid(raster), scene.cut_from
    if grid.has_location and (target := read_grid(scene.image)).has_location:
        warper = Warper(grid, target)
        if warper.is_same_grid:
            return grid.whole
        if not warper.coverage:
            raise InputError(
                f'{path} does not lie on scene {scene.id}: its centre is at {_describe_place(grid)}, and the '
                f"scene's at {_describe_place(target)}. Check that it is this scene's map, and the CRS of both."
            )
        return warper
    if raster.shape == (scene.height, scene.width):
        return grid.whole
    if parent and raster.shape == (parent['height'], parent['width']):
        return Window(parent['left'], parent['top'], scene.width, scene.height)
    raise InputError(
        f'{path} is {raster.width} x {raster.height}, but scene {scene.id} is {scene.width} x {scene.height}. '
        "Predict at the scene's size, or georeference both."
    )


@dataclass(frozen=True)
class Numbering:
    """How predictions encode classes: as indices from ``first_class``, or as the original labels' class codes."""

    manifest: Manifest
    first_class: int = 0
    as_codes: bool = False
    white_class: int | None = None  # of two classes, the one that is 255 in a map of black and white
    is_grey: bool = False  # maps in RGB hold values in three equal channels, not the palette's colours

    @property
    def lut(self) -> dict[int, int]:
        """The lookup table from pixel value to class index. 0 and 255 map to IGNORE unless a class uses them."""
        if self.white_class is not None:
            return {0: 1 - self.white_class, IGNORE: self.white_class}
        if self.as_codes:
            unpredicted = dict.fromkeys((0, IGNORE, *self.manifest.ignored_codes), IGNORE)
            return unpredicted | {code: index for index, codes in enumerate(self.manifest.codes) for code in codes}
        indices = range(len(self.manifest.classes))
        return {0: IGNORE, IGNORE: IGNORE} | {index + self.first_class: index for index in indices}

    def reads_colours(self, raster: DatasetReader) -> bool:
        return has_colours(raster) and not self.is_grey

    def unknown_value_error(self, path: Path, value: float) -> InputError:
        codes = format_list(code for codes in self.manifest.codes for code in codes)
        if self.as_codes:
            return InputError(
                f"{path} has the value {value}, which is not one of the dataset's codes ({codes}). "
                'Correct it, or pass --no-codes.'
            )
        expected = f'{self.first_class} to {self.first_class + len(self.manifest.classes) - 1}'
        if codes:
            expected += f' (or {codes} with --codes)'
        remedy = "If the predictions count classes from 1, as in mmseg's output, pass --first-class 1."
        if self.first_class:
            remedy = 'Correct the predictions, or remove --first-class if they count from 0.'
        return InputError(f'{path} has the value {value}, but the classes are {expected}. {remedy}')


def _match_tags(raster: DatasetReader, manifest: Manifest, diagnostics: Diagnostics) -> dict[int, int] | None:
    """Return the lookup table that a map's own class names give, or None if they say nothing."""
    if not (tags := read_class_tags(raster)):
        return None
    own = Classes('the map', list(tags.names.values()), tags.codes)
    target = Classes('the dataset', manifest.classes, manifest.codes)
    try:
        match = match_classes(own, target, _RENAME)
    except InputError as error:
        raise InputError(f'{raster.name}: {error}') from None
    message = match.message if match else (own.is_named or target.is_named) and describe_by_position(own, target)
    if message:  # a class that the dataset lacks matters only if it is predicted, which gets its own warning
        is_guess = match and match.is_doubtful and None not in match.indices
        (diagnostics.warnings if is_guess else diagnostics.notes).add(escape_message(f'T{message[1:]}'))
    if not match:
        return None
    return {IGNORE: IGNORE} | dict(zip(tags.names, match.lut.tolist(), strict=False))


def _are_grey(paths: Iterable[Path], manifest: Manifest) -> bool:
    """Return whether the predictions in RGB have only greys, some of which are not the palette's."""
    found: set[int] = set()
    for path in paths:
        with suppress(InputError), open_raster(path) as raster, wrap_read_errors(path):  # scoring reports it
            for strip in strips(*raster.shape) if has_colours(raster) else ():
                keys = read_keys(raster, strip, True)
                if (keys % GREY).any():
                    return False
                found.update(np.unique(keys).tolist())
    return not found <= {0, *map(pack_colour, manifest.palette)}


def _read_class_values(path: Path, scene: Scene, numbering: Numbering) -> set[float]:
    """Return the values in a prediction's tags, or else its pixels. None count if it has colours or names."""
    with open_raster(path) as raster, wrap_read_errors(path):
        if numbering.reads_colours(raster) or _match_tags(raster, numbering.manifest, Diagnostics()):
            return set()
        if tags := read_class_tags(raster):
            return set(tags.names)
        place = place_prediction(scene, raster, path)
        window = place.source_window() if isinstance(place, Warper) else place
        found = (np.unique(read_keys(raster, strip, False)) for strip in (window_strips(window) if window else ()))
        return {value for values in found for value in values.tolist()} - {raster.nodata}


def choose_numbering(
    paths: Mapping[str, Sequence[Path]],
    scenes: Sequence[Scene],
    manifest: Manifest,
    first_class: int,
    as_codes: bool | None,
    diagnostics: Diagnostics,
) -> Numbering:
    """Choose how maps without class names are read. If ``as_codes`` is None, that is whichever way fits them best."""
    is_grey = _are_grey(dict.fromkeys(path for scene in scenes for path in paths[scene.id]), manifest)
    indices = Numbering(manifest, first_class, is_grey=is_grey)
    codes = Numbering(manifest, as_codes=True, is_grey=is_grey)
    if as_codes and not manifest.codes:
        raise InputError('This dataset has no codes, since its labels had only names or colours. Remove --codes.')
    if as_codes is not None:
        return codes if as_codes else indices
    has_own_codes = bool(manifest.codes) and indices.lut != codes.lut
    if first_class or not (has_own_codes or len(manifest.classes) == 2):
        return indices
    pairs = [(path, scene) for scene in scenes for path in paths[scene.id]]
    by_file, _ = map_in_threads(lambda pair: _read_class_values(*pair, indices), pairs, 'Checking values')
    values: set[float] = set().union(*by_file)
    if IGNORE in values and values <= {0, IGNORE} and len(manifest.classes) == 2 and codes.lut[IGNORE] == IGNORE:
        white = 0 if manifest.classes[1].casefold() == 'background' else 1
        diagnostics.notes.add(
            f'The predictions hold only 0 and 255, so 255 was read as {escape_message(manifest.classes[white])}. '
            'If it means that nothing was predicted, pass --no-codes.'
        )
        return replace(indices, white_class=white)
    if not has_own_codes:
        return indices
    from_codes, from_indices = ([each.lut.get(int(value)) for value in values] for each in (codes, indices))

    def count_unmatched(classes: list[int | None]) -> tuple[int, int]:
        """Return how many values are unknown, and how many map to IGNORE. Lower is a better fit."""
        return classes.count(None), classes.count(IGNORE)

    if count_unmatched(from_codes) < count_unmatched(from_indices):
        diagnostics.notes.add(
            "The predictions seem to hold the dataset's own codes, and were read as codes. "
            'If they hold class indices, pass --no-codes.'
        )
        return codes
    if count_unmatched(from_codes) == count_unmatched(from_indices) and from_codes != from_indices:
        diagnostics.notes.add(
            "The predictions were read as class indices from 0. If they hold the dataset's codes, pass --codes."
        )
    return indices


def _read_one(path: Path, scene: Scene, numbering: Numbering, diagnostics: Diagnostics) -> tuple[np.ndarray, float]:
    """Read one file on a scene's grid. Return its class indices, and the fraction of the scene that it covers."""
    with open_raster(path) as raster, wrap_read_errors(path):
        place, by_colour = place_prediction(scene, raster, path), numbering.reads_colours(raster)
        named = _match_tags(raster, numbering.manifest, diagnostics)
        if by_colour:
            lut = {0: IGNORE} | {pack_colour(colour): index for index, colour in enumerate(numbering.manifest.palette)}
        elif raster.nodata is not None and raster.nodata % 1 == 0:
            lut = {int(raster.nodata): IGNORE} | (named or numbering.lut)
            if raster.nodata == IGNORE and numbering.white_class is not None:
                lut[IGNORE] = IGNORE
        else:
            lut = named or numbering.lut

        def read(window: Window, size: tuple[int, int] | None = None) -> np.ndarray:
            keys = read_keys(raster, window, by_colour, size)
            labels, unknown = apply_lut(keys, lut)
            if not unknown.any():
                return labels[None]
            key = keys[unknown][0].item()
            if by_colour:
                raise InputError(
                    f"{path} has the colour {unpack_colour(key)}, which is not in the dataset's palette. "
                    'Save class indices instead.'
                )
            if key % 1:
                raise InputError(
                    f'{path} has values such as {key:g}, not classes. Take the argmax of probabilities first.'
                )
            if named:
                raise InputError(f'{path} has the value {key}, to which its own tags give no class. Correct them.')
            raise numbering.unknown_value_error(path, key)

        if isinstance(place, Window):
            return np.concatenate([read(strip)[0] for strip in window_strips(place)]), 1
        if not scene.cut_from:  # a block's map is usually that of the whole scene
            diagnostics.notes.add(
                '{files} [is|are] not on the grid of the labels, so each labelled pixel takes the class at its centre.',
                path,
            )
        labels = np.full((1, scene.height, scene.width), IGNORE, np.uint8)
        for strip in strips(scene.height, scene.width):
            place.warp(read, strip, labels[:, strip.toslices()[0]], Resampling.nearest, IGNORE)
        return labels[0], place.coverage


def read_prediction(paths: Sequence[Path], scene: Scene, numbering: Numbering, diagnostics: Diagnostics) -> np.ndarray:
    """Read a scene's prediction as class indices. Where several files overlap, the first with a class wins."""
    prediction, covered = _read_one(paths[0], scene, numbering, diagnostics)
    for path in paths[1:]:
        labels, coverage = _read_one(path, scene, numbering, diagnostics)
        prediction, covered = np.where(prediction == IGNORE, labels, prediction), covered + coverage
    if covered < _FULL_COVERAGE:
        diagnostics.warnings.add('The maps cover only a part of {files}.', scene.id)
    return prediction
