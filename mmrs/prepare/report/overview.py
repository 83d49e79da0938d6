"""``overview.html``: a prepared dataset's split, classes, band histograms and samples, on one self-contained page.

Text is never drawn into the pictures, since only the browser has fonts for every script.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import cv2
import numpy as np
import shapely
from rasterio.windows import Window

from ...common.errors import format_list
from ...common.files import check_overwrite, write_text
from ...common.limits import IGNORE
from ...datasets.catalog import scene_from_entry
from ...datasets.class_locations import ClassLocations, Pixel
from ...datasets.manifest import Manifest
from ...datasets.scene import Scene
from ...geo.pixel_grid import reproject_shapes, world_width, wrap_near
from ...geo.raster import limit_gdal_cache, open_raster, read_grid, sample_values
from ...sources.diagnostics import Diagnostics
from ...visualization.colours import distinct_colours
from ...visualization.pictures import (
    Palette,
    colourise_labels,
    find_shown_bands,
    read_picture,
    read_thumbnail,
    resize_labels,
)
from .summary import format_percent

OVERVIEW = 'overview.html'
SPLIT_COLOURS = {'train': '#1f77d0', 'val': '#f07c00', 'test': '#a23fc4'}
_MAP_SIDE = 900  # pixels on the split map's longer side
_MAX_THUMBNAILS = 36  # with more scenes, the split map shows only their outlines
_SAMPLE_SIDES = (64, 256)  # a sample's side in the scene's pixels: for small objects, and otherwise
_SAMPLES_PER_CLASS = 3
_MAX_SAMPLES = 120
_OBJECT_COLOURS = np.array(distinct_colours(31))
_BINS = 64
_MAX_HISTOGRAMS = 32
_HISTOGRAM_SCENES = 16  # the most scenes to sample in each split
_HISTOGRAM_PIXELS = 200_000  # about the most pixels to sample in each split
# A page that starts with this was written by mmrs, and may be replaced.
_SIGNATURE = '<!doctype html><html lang="en"><meta name="generator" content="mmrs prepare">'
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } h3 { margin: 1rem 0 .3rem } p, li, h3, figcaption { overflow-wrap: anywhere }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .9rem; border-bottom: 1px solid #d8dde4; text-align: right }
th:first-child, td:first-child { text-align: left }
.bar { display: inline-block; width: 6rem; height: .6em; margin-left: .5rem; background: #eef1f5 }
.bar span { display: block; height: 100% }
.warning { background: #fff4d6; border-left: 4px solid #e0a100; padding: .4rem .8rem }
i { display: inline-block; width: .8em; height: .8em; margin-right: .3em; border: 1px solid #888 }
.key { margin-right: 1rem } .map { max-width: 100%; max-height: 38rem; background: #eef1f5 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)); gap: .8rem }
figure { margin: 0 } figure img { width: 49%; margin-right: 1%; vertical-align: top }
figcaption, .quiet { color: #5a6575 }
figcaption { font-size: 13px } .axis { display: flex; justify-content: space-between }
"""


def _jpeg_data_url(picture: np.ndarray) -> str:
    content = cv2.imencode('.jpeg', picture[..., ::-1])[1].tobytes()
    return f'data:image/jpeg;base64,{base64.b64encode(content).decode()}'


def _overlay_labels(
    picture: np.ndarray, labels: np.ndarray, ids: np.ndarray | None, palette: Palette, background: int | None
) -> np.ndarray:
    """Tint a picture by its labels, with outlines. Unlabelled pixels and the class ``background`` get no tint.

    With object ids, each object has a colour and an outline of its own.
    """
    is_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    is_tinted = (labels != IGNORE) & (labels != background)
    colours = np.where(is_tinted[..., None], colourise_labels(labels, palette), 255)
    if ids is not None:
        is_edge |= cv2.morphologyEx(ids.astype(np.float64), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
        colours = np.where((is_tinted & (ids > 0))[..., None], _OBJECT_COLOURS[ids % len(_OBJECT_COLOURS)], colours)
    strength = np.select([is_edge & is_tinted, is_edge, is_tinted], [1, 0.7, 0.4])
    return (picture + strength[..., None] * (colours - picture.astype(int))).astype(np.uint8)


def _read_small(path: Path, size: tuple[int, ...]) -> np.ndarray:
    with open_raster(path) as raster:
        return resize_labels(raster.read(1, out_shape=size), size)


@dataclass
class Painter:
    """A renderer of scenes with their labels overlaid."""

    palette: Palette
    background: int | None  # the index of the class that gets no tint
    value_range: np.ndarray | None  # the values that are shown as black and as white; None for uint8

    def render_sample(self, scene: Scene, class_index: int, pixel: Pixel) -> str:
        """Return a figure of the window around a pixel, with and without labels. Small objects are zoomed in on."""
        for side in reversed(_SAMPLE_SIDES):
            height = width = min(side, scene.height, scene.width)
            top = min(max(0, pixel[0] - height // 2), scene.height - height)
            left = min(max(0, pixel[1] - width // 2), scene.width - width)
            window = Window(left, top, width, height)
            with scene.label_reader() as read:
                labels = read(window)
            if np.mean(labels == class_index) > 0.02:
                break
        with scene.imagery() as imagery:
            picture = read_picture(imagery, window, None, self.value_range)
        zoom = max(1, _SAMPLE_SIDES[1] // width)
        picture, labels = (array.repeat(zoom, 0).repeat(zoom, 1) for array in (picture, labels))
        ids = scene.read_objects(window).repeat(zoom, 0).repeat(zoom, 1) if scene.objects else None
        images = ''.join(
            f'<img alt="{title}" src="{_jpeg_data_url(shown)}">'
            for title, shown in (
                ('image', picture),
                ('labels', _overlay_labels(picture, labels, ids, self.palette, self.background)),
            )
        )
        return f'<figure>{images}<figcaption>{escape(scene.id)}, {width} px wide</figcaption></figure>'

    def render_thumbnail(self, scene: Scene, longest_side: int) -> str:
        """Return the whole scene with its labels overlaid, as a data URL."""
        with scene.imagery() as imagery:
            picture = read_thumbnail(imagery, longest_side, self.value_range)
        if scene.labels:
            labels = _read_small(next(iter(scene.labels.values())), picture.shape[:2])
            ids = _read_small(scene.objects, picture.shape[:2]) if scene.objects else None
            picture = _overlay_labels(picture, labels, ids, self.palette, self.background)
        return _jpeg_data_url(picture)


def _map_corners(scenes: Sequence[Scene]) -> np.ndarray | None:
    """Return (scenes, 3, 2) map coordinates of the top left, top right and bottom left corners, with y downwards.

    Return None unless all the scenes can be placed in the first scene's CRS.
    """
    corners, crs = [], read_grid(scenes[0].image).world_crs
    for scene in scenes:
        grid = read_grid(scene.image)
        if not grid.has_coordinates or bool(grid.world_crs) != bool(crs):
            return None
        own = shapely.multipoints(grid.to_world([(0, 0), (grid.width, 0), (0, grid.height)]))
        if (projected := reproject_shapes(own, grid.world_crs, crs)) is None:
            return None
        corners.append(shapely.get_coordinates(projected))
    points = np.array(corners)
    points[..., 0] = wrap_near(points[..., 0], points[0, 0, 0], world_width(crs))
    x_scale = np.cos(np.radians(points[..., 1].mean())) if crs and crs.is_geographic else 1
    return points * (x_scale, -1)


def _lay_out_corners(scenes: Sequence[Scene]) -> np.ndarray:
    """Return corners that lay the whole scenes out side by side, with each block where it was cut."""
    wholes = [scene.cut_from or {'id': scene.id, 'height': scene.height, 'width': scene.width} for scene in scenes]
    slots = {name: slot for slot, name in enumerate(dict.fromkeys(whole['id'] for whole in wholes))}
    per_row = int(np.ceil((2 * len(slots)) ** 0.5))
    corners = []
    for scene, whole in zip(scenes, wholes, strict=True):
        row, column = divmod(slots[whole['id']], per_row)
        offset = np.array([whole.get('left', 0), whole.get('top', 0)])
        block_corners = np.array([(0, 0), (scene.width, 0), (0, scene.height)]) + offset
        corners.append((column, row) + 0.9 * block_corners / max(whole['height'], whole['width']))
    return np.array(corners)


def _render_split_map(scenes: Sequence[Scene], splits: Sequence[str], painter: Painter) -> tuple[str, bool]:
    """Return an SVG of the scenes in their splits' colours, and whether they are placed by their georeference."""
    corners = _map_corners(scenes)
    is_georeferenced = corners is not None
    corners = _lay_out_corners(scenes) if corners is None else corners
    bottom_right = corners[:, 1] + corners[:, 2] - corners[:, 0]
    outlines = np.stack((corners[:, 0], corners[:, 1], bottom_right, corners[:, 2]), 1)
    outlines -= outlines.min((0, 1))
    outlines *= _MAP_SIDE / outlines.max()
    pictures, frames = [], []
    for scene, split, outline in zip(scenes, splits, outlines, strict=True):
        across, down = outline[1] - outline[0], outline[3] - outline[0]
        longest_side = int(max(np.linalg.norm(across), np.linalg.norm(down)))
        has_picture = len(scenes) <= _MAX_THUMBNAILS and longest_side >= 24
        if has_picture:
            matrix = ' '.join(f'{value:.2f}' for value in (*across, *down, *outline[0]))
            pictures.append(
                f'<image width="1" height="1" preserveAspectRatio="none" transform="matrix({matrix})" '
                f'href="{painter.render_thumbnail(scene, longest_side)}"/>'
            )
        points, colour = ' '.join(f'{x:.1f},{y:.1f}' for x, y in outline), SPLIT_COLOURS[split]
        stroke_width = 4 if has_picture or longest_side < 4 else 1
        frames.append(
            f'<polygon points="{points}" stroke="{colour}" stroke-width="{stroke_width}" '
            f'fill="{colour}" fill-opacity="{0 if has_picture else 0.4}">'
            f'<title>{escape(scene.id)}: {split}</title></polygon>'
        )
    width, height = outlines.max((0, 1)) + 8
    return (
        f'<svg class="map" viewBox="-4 -4 {width:.0f} {height:.0f}">{"".join(pictures + frames)}</svg>',
        is_georeferenced,
    )


def _render_histogram(name: str, by_split: dict[str, np.ndarray]) -> str:
    """Return a figure of one band's histogram, with a line for each split."""
    all_values = np.concatenate(list(by_split.values())).astype(float)
    low, high = np.percentile(all_values, (0.1, 99.9))
    edges = np.linspace(low, high if high > low else low + 1, _BINS + 1)
    if all(values.dtype.kind != 'f' for values in by_split.values()) or (all_values % 1 == 0).all():
        step = np.ceil((edges[-1] - low + 1) / _BINS)  # an integer bin width, or the plot would look like a comb
        edges = np.arange(np.floor(low), edges[-1] + step + 1, step) - 0.5
    frequencies = {split: np.histogram(values, edges)[0] / len(values) for split, values in by_split.items()}
    peak = max(frequency.max() for frequency in frequencies.values()) or 1
    lines = []
    for split, frequency in frequencies.items():
        xs, ys = np.linspace(0, 200, len(edges)).repeat(2), np.r_[0, frequency.repeat(2), 0]
        points = ' '.join(f'{x:.1f},{80 - 78 * y / peak:.1f}' for x, y in zip(xs, ys, strict=True))
        colour = SPLIT_COLOURS[split]
        lines.append(f'<polyline points="{points}" stroke="{colour}" fill="{colour}" fill-opacity=".15"/>')
    return (
        f'<figure><svg viewBox="0 0 200 81">{"".join(lines)}</svg><figcaption class="axis"><span>{low:.4g}</span>'
        f'<b>{escape(name)}</b><span>{high:.4g}</span></figcaption></figure>'
    )


def has_overview(root: Path) -> bool:
    """Tell whether a folder has an ``overview.html`` that mmrs wrote."""
    if not (root / OVERVIEW).is_file():
        return False
    with (root / OVERVIEW).open('rb') as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE.encode()


def check_overview_path(root: Path, overwrite: bool) -> None:
    """Refuse to replace an ``overview.html`` that mmrs did not write, unless ``overwrite``."""
    check_overwrite(root / OVERVIEW, overwrite or has_overview(root))


def _render_swatch(colour: str | Sequence[int], name: str) -> str:
    shown = colour if isinstance(colour, str) else f'#{bytes(colour).hex()}'
    return f'<i style="background:{shown}"></i>{escape(name)}'


def _sample_pixels(scenes: Sequence[Scene]) -> np.ndarray:
    """Return a (bands, N) sample of the valid pixels of some of the scenes."""
    chosen = scenes[:: -(-len(scenes) // _HISTOGRAM_SCENES)]
    parts = []
    for scene in chosen:
        with scene.imagery() as imagery:
            values = sample_values(imagery, steps=5 if len(chosen) < 4 else 2)
        parts.append(values[:, :: 1 + values.shape[1] * len(chosen) // _HISTOGRAM_PIXELS].copy())
    return np.concatenate(parts, 1)


def _render_class_table(manifest: Manifest) -> str:
    titles = ['class', 'your values'] if manifest.codes else ['class']
    titles += [title for split in manifest.splits for title in (f'{split} pixels', 'fraction')]
    titles += [f'{split} objects' for split in manifest.splits if manifest.objects]
    rows = [''.join(f'<th>{title}</th>' for title in titles)]
    for class_index, name in enumerate(manifest.classes):
        cells = [_render_swatch(manifest.palette[class_index], name)]
        if manifest.codes:
            cells.append(format_list(manifest.codes[class_index]))
        for split, counts in manifest.class_counts.items():
            bar = f'width:{100 * counts[class_index] / (sum(counts) or 1):.1f}%;background:{SPLIT_COLOURS[split]}'
            percent = escape(format_percent(counts[class_index], sum(counts)))
            cells += [f'{counts[class_index]:,}', f'{percent}<span class="bar"><span style="{bar}"></span></span>']
        for split in manifest.splits if manifest.objects else ():
            cells.append(f'{manifest.count_objects(split, class_index):,}' if class_index in manifest.objects else '')
        rows.append(''.join(f'<td>{cell}</td>' for cell in cells))
    return '<div class="scroll"><table>' + ''.join(f'<tr>{row}</tr>' for row in rows) + '</table></div>'


def _render_class_samples(
    manifest: Manifest, scenes: Sequence[Scene], locations: ClassLocations, painter: Painter
) -> list[str]:
    sample_count = max(1, min(_SAMPLES_PER_CLASS, _MAX_SAMPLES // len(manifest.classes)))
    parts = []
    for class_index, name in enumerate(manifest.classes):
        scenes_with_class = [scene for scene in scenes if scene.labels and (scene.class_counts or [])[class_index]]
        figures: dict[str, None] = {}  # an ordered set, since a small scene gives identical samples
        for position in (np.arange(sample_count) + 0.5) / sample_count if scenes_with_class else ():
            scene = scenes_with_class[int(position * len(scenes_with_class))]
            pixels = locations.for_scene(scene)
            pixels = pixels[pixels[:, 0] == class_index]
            if len(pixels):
                _, row, column = pixels[int(position * len(pixels))].tolist()
                figures[painter.render_sample(scene, class_index, (row, column))] = None
        parts.append(f'<h3>{_render_swatch(manifest.palette[class_index], name)}</h3>')
        parts.append(f'<div class="grid">{"".join(figures)}</div>' if figures else '<p class="quiet">No pixels.</p>')
    return parts


def _describe_dataset(manifest: Manifest) -> str:
    area = sum(entry.height * entry.width for entry in manifest.entries)
    labelled = sum(map(sum, manifest.class_counts.values()))
    facts = [f'Bands: {format_list(manifest.bands, 20)}, in {manifest.dtype}.']
    if manifest.resolution:
        facts.append(f'{manifest.resolution:.3g} m per pixel.')
    facts.append(f'{area:,} pixels, of which {format_percent(labelled, area)} are labelled.')
    if manifest.synthetic:
        facts.append('The data is synthetic.')
    return escape(' '.join(facts))


def render_overview(manifest: Manifest, root: Path, locations: ClassLocations, diagnostics: Diagnostics) -> str:
    by_split = {
        split: [scene_from_entry(root, split, entry, manifest) for entry in entries]
        for split, entries in manifest.splits.items()
    }
    scenes = [scene for split_scenes in by_split.values() for scene in split_scenes]
    values = {
        split: sample for split, split_scenes in by_split.items() if (sample := _sample_pixels(split_scenes)).size
    }
    value_range = None
    if values and manifest.dtype != 'uint8':
        value_range = np.percentile(np.concatenate(list(values.values()), 1), (2, 98), axis=1)
    background = manifest.classes.index('background') if 'background' in manifest.classes else None
    painter = Painter(manifest.palette, background, value_range)
    svg, is_georeferenced = _render_split_map(
        scenes, [split for split, split_scenes in by_split.items() for _ in split_scenes], painter
    )
    legend = ''.join(
        f'<span class="key">{_render_swatch(SPLIT_COLOURS[split], f"{split}: {len(split_scenes)}")}</span>'
        for split, split_scenes in by_split.items()
    )
    histograms = [
        _render_histogram(name, {split: sample[band] for split, sample in values.items()})
        for band, name in enumerate(manifest.bands[:_MAX_HISTOGRAMS] if values else ())
    ]
    caption = 'North is up.' if is_georeferenced else 'Without a georeference, the scenes are shown side by side.'
    with scenes[0].imagery() as imagery:
        shown_bands = dict.fromkeys(manifest.bands[index] for index in find_shown_bands(imagery.selected_bands))
    title = escape(f'Overview of {root.resolve().name}')
    parts = [
        f'{_SIGNATURE}<meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f'<p class="quiet">{_describe_dataset(manifest)}</p>',
        *(f'<p class="warning">{escape(text)}</p>' for text in diagnostics.warnings.texts()),
        '<ul>' + ''.join(f'<li>{escape(text)}</li>' for text in diagnostics.notes.texts()) + '</ul>',
        f'<h2>Split</h2><p>Scenes in {legend}</p>',
        f'<p class="quiet">{caption}</p>',
        svg,
        '<h2>Classes</h2>' + _render_class_table(manifest),
        '<h2>Bands</h2><p class="quiet">Histograms of a sample of the valid pixels, by split.</p>',
        f'<div class="grid">{"".join(histograms)}</div>',
        f'<h2>Samples</h2><p class="quiet">Each pair shows {escape(format_list(shown_bands))}, without and with the '
        'labels. Background and unlabelled pixels are not tinted.'
        f'{" Each object has a colour of its own." * bool(manifest.objects)}</p>',
        *_render_class_samples(manifest, scenes, locations, painter),
    ]
    return '\n'.join([*parts, '</html>\n'])


def write_overview(manifest: Manifest, root: Path, locations: ClassLocations, diagnostics: Diagnostics) -> None:
    with limit_gdal_cache():
        write_text(root / OVERVIEW, render_overview(manifest, root, locations, diagnostics))
