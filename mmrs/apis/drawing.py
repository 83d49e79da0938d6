"""Drawing a map, its imagery or both, for a notebook or a file."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.public import public
from ..evaluation.class_maps import open_maps
from ..geo.class_tags import read_class_tags
from ..geo.measure import measure_width
from ..geo.object_files import objects_path
from ..geo.pixel_grid import PixelGrid
from ..geo.raster import open_raster
from ..geo.warping import Warper
from ..inference.model import SceneModel
from ..prepare.labels.class_file import ClassEntry
from ..sources.diagnostics import Diagnostics
from ..sources.discovery import list_files
from ..sources.imagery import ImageryOptions, ImagerySource
from ..sources.in_memory import TemporaryFiles, is_array, temporary_files
from ..sources.raster_files import sort_files
from ..visualization.pictures import read_thumbnail, thumbnail_size, true_colours_selected
from ..visualization.previews import PREVIEW_SIDE, Picture, draw_preview


def _find_scene(image: Any, temporary: TemporaryFiles) -> ImagerySource:
    paths = temporary.as_paths(image, 'image')
    scenes = ImageryOptions().find_scenes(sort_files(list_files(paths, 'image'), paths).rasters, paths, Diagnostics())
    if len(scenes) != 1:
        raise InputError(f'The image holds {len(scenes)} scenes. Give one file, or the band files of one scene.')
    return next(iter(scenes.values()))


def _is_map(source: Any, temporary: TemporaryFiles) -> bool:
    """Tell a map from imagery: it has one band, with class names or of at most 8 bits."""
    if is_array(source):
        return source.ndim == 2 and np.asarray(source).dtype.kind in 'bui'
    path, *others = temporary.as_paths(source, 'source')
    if others or path.is_dir():
        return False
    with open_raster(path) as raster:
        return raster.count == 1 and (raster.dtypes[0] == 'uint8' or bool(read_class_tags(raster)))


def _check_same_place(map_grid: PixelGrid, image_grid: PixelGrid) -> None:
    is_placed = map_grid.has_location and image_grid.has_location
    if map_grid.shape != image_grid.shape or (is_placed and not Warper(map_grid, image_grid).is_same_grid):
        raise InputError(
            f'The map ({map_grid.width} x {map_grid.height}) is not on the grid of the image ({image_grid.width} x '
            f'{image_grid.height}). Give the imagery that it was predicted from.'
        )


@public
def show(source: Any, image: Any = None, *, model: SceneModel | None = None) -> Picture:
    """Draw a map with its legend and a scale bar, beside and over its imagery if that is known.

    Args:
        source: A map or imagery: a path, an open dataset or an array. What :func:`predict_scene` returns knows
            its imagery.
        image: The imagery of the map, in any of those forms.
        model: The model that predicted an array, for the names and colours of its classes.

    Returns:
        A matplotlib figure, which shows itself in a notebook. Its ``savefig`` writes a file.

    Raises:
        InputError: If a raster cannot be read, or the map and the image are on different grids.

    Example:
        >>> import mmrs
        >>> model = mmrs.load_model('model.pth')
        >>> mmrs.show(model.predict('scene.tif'), 'scene.tif', model=model).savefig('map.png')
    """
    with temporary_files() as temporary, ExitStack() as stack:
        maps, picture, labels, ids = None, None, None, None
        if image is not None or _is_map(source, temporary):
            named = zip(model.classes, model.palette, strict=True) if model else ()
            listed = [
                ClassEntry(name, index, (red, green, blue)) for index, (name, (red, green, blue)) in enumerate(named)
            ]
            maps = open_maps(temporary.as_paths(source, 'map')[0], listed)
            scene = getattr(source, 'scene', None) if image is None else _find_scene(image, temporary)
        else:
            scene = _find_scene(source, temporary)
        grids = [each.grid for each in maps.maps[:1]] if maps else []
        if scene:
            imagery = stack.enter_context(scene.open())
            grids.append(imagery.grid)
            _check_same_place(grids[0], grids[-1])
            with true_colours_selected(imagery):
                picture = read_thumbnail(imagery, PREVIEW_SIDE)
        size = thumbnail_size(*grids[0].shape, PREVIEW_SIDE)
        if maps:
            labels = stack.enter_context(maps.maps[0].open())(None, size)
            if (path := objects_path(maps.maps[0].path)).is_file():
                ids = stack.enter_context(open_raster(path)).read(1, out_shape=size)
        classes, palette = (maps.classes.names, maps.classes.palette) if maps else ((), ())
        metres = next((measure_width(grid) for grid in grids if grid.is_georeferenced), None)
        return draw_preview(picture, labels, classes, palette, metres, ids)
