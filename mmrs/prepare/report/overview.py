"""The pictures of ``overview.html``. Text is left to the browser, which has fonts for every script.

MERGED: ``overview.html``: a prepared dataset on one self-contained page, to be looked at before training.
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
from ...datasets.catalog import prepared_scene
from ...datasets.class_locations import ClassLocations, Pixel
from ...datasets.manifest import Manifest
from ...datasets.scene import Scene
from ...geo.pixel_grid import reproject_shapes, transform_shapes
from ...geo.raster import limit_gdal_cache, open_raster, read_grid, sample_values
from ...sources.diagnostics import Diagnostics
from ...visualization.pictures import Palette, colourise_labels, read_thumbnail, resize_labels, stretch
from .summary import share_text

SPLIT_COLOURS = {'train': '#1f77d0', 'val': '#f07c00', 'test': '#a23fc4'}
_SAMPLE_SIDES = (64, 256)
_MAP_SIDE = 900
_MAX_PICTURES = 36
_BINS = 64
OVERVIEW = 'overview.html'
_MARK = '<!doctype html><html lang="en"><meta name="generator" content="mmrs prepare">'
_SAMPLES_A_CLASS = 3
_MAX_SAMPLES = 120
_SCENES_FOR_VALUES = 16  # of each split
_MAX_VALUES = 200_000
_MAX_HISTOGRAMS = 32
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


def _data_address(picture: np.ndarray, kind: str) -> str:
    content = cv2.imencode(f'.{kind}', picture[..., ::-1])[1].tobytes()
    return f'data:image/{kind};base64,{base64.b64encode(content).decode()}'


def _overlaid(picture: np.ndarray, labels: np.ndarray, palette: Palette, plain: int | None) -> np.ndarray:
    """A tint with a solid outline, and a white rim. Unlabelled pixels and the class ``plain`` stay as they are."""
    is_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    is_tinted = (labels != IGNORE) & (labels != plain)
    colours = np.where(is_tinted[..., None], colourise_labels(labels, palette), 255)
    strength = np.select([is_edge & is_tinted, is_edge, is_tinted], [1, 0.7, 0.4])
    return (picture + strength[..., None] * (colours - picture.astype(int))).astype(np.uint8)


@dataclass
class Painter:
    palette: Palette
    background: int | None
    value_range: np.ndarray | None  # the values that are black and white; None for 8 bits

    def sample(self, scene: Scene, number: int, pixel: Pixel) -> str:
        """The ground around a pixel of a class, bare and with its labels. Small things are shown closer."""
        for side in reversed(_SAMPLE_SIDES):
            height = width = min(side, scene.height, scene.width)
            top = min(max(0, pixel[0] - height // 2), scene.height - height)
            left = min(max(0, pixel[1] - width // 2), scene.width - width)
            window = Window(left, top, width, height)
            with scene.label_reader() as read:
                labels = read(window)
            if np.mean(labels == number) > 0.02:
                break
        with scene.imagery() as imagery:
            picture = stretch(*imagery.read(window), self.value_range)
        zoom = max(1, _SAMPLE_SIDES[1] // width)
        picture, labels = (array.repeat(zoom, 0).repeat(zoom, 1) for array in (picture, labels))
        images = ''.join(
            f'<img alt="{title}" src="{_data_address(shown, "jpeg")}">'
            for title, shown in (
                ('image', picture),
                ('labels', _overlaid(picture, labels, self.palette, self.background)),
            )
        )
        return f'<figure>{images}<figcaption>{escape(scene.id)}, {width} px wide</figcaption></figure>'

    def thumbnail(self, scene: Scene, longest: int) -> str:
        with scene.imagery() as imagery:
            picture = read_thumbnail(imagery, longest, self.value_range)
        if scene.labels:
            with open_raster(next(iter(scene.labels.values()))) as raster:
                labels = resize_labels(raster.read(1, out_shape=picture.shape[:2]), picture.shape[:2])
            picture = _overlaid(picture, labels, self.palette, self.background)
        return _data_address(picture, 'jpeg')


def _corners_on_the_ground(scenes: Sequence[Scene]) -> np.ndarray | None:
    """(scenes, 3, 2): the top left, top right and bottom left of each, with y downwards. None without places."""
    corners, first = [], read_grid(scenes[0].image)
    for scene in scenes:
        grid = read_grid(scene.image)
        if not grid.has_transform or bool(grid.crs) != bool(first.crs):
            return None
        own = transform_shapes(shapely.MultiPoint([(0, 0), (grid.width, 0), (0, grid.height)]), grid.transform)
        if (shared := reproject_shapes(own, grid.crs, first.crs)) is None:
            return None
        corners.append(shapely.get_coordinates(shared))
    points = np.array(corners)
    narrowing = np.cos(np.radians(points[..., 1].mean())) if first.crs and first.crs.is_geographic else 1
    return points * (narrowing, -1)


def _corners_in_rows(scenes: Sequence[Scene]) -> np.ndarray:
    """Whole scenes side by side, with each block where it was cut."""
    wholes = [scene.cut_from or {'id': scene.id, 'height': scene.height, 'width': scene.width} for scene in scenes]
    slots = {name: slot for slot, name in enumerate(dict.fromkeys(whole['id'] for whole in wholes))}
    per_row = int(np.ceil((2 * len(slots)) ** 0.5))
    corners = []
    for scene, whole in zip(scenes, wholes, strict=True):
        row, column = divmod(slots[whole['id']], per_row)
        own = np.array([(0, 0), (scene.width, 0), (0, scene.height)]) + np.array(
            [whole.get('left', 0), whole.get('top', 0)]
        )
        corners.append((column, row) + 0.9 * own / max(whole['height'], whole['width']))
    return np.array(corners)


def split_map(scenes: Sequence[Scene], splits: Sequence[str], painter: Painter) -> tuple[str, bool]:
    """An SVG of the scenes in their splits' colours, and whether it shows their true places."""
    corners = _corners_on_the_ground(scenes)
    is_true = corners is not None
    corners = _corners_in_rows(scenes) if corners is None else corners
    far = corners[:, 1] + corners[:, 2] - corners[:, 0]
    outlines = np.stack((corners[:, 0], corners[:, 1], far, corners[:, 2]), 1)
    outlines -= outlines.min((0, 1))
    outlines *= _MAP_SIDE / outlines.max()
    pictures, frames = [], []
    for scene, split, outline in zip(scenes, splits, outlines, strict=True):
        across, down = outline[1] - outline[0], outline[3] - outline[0]
        longest = int(max(np.linalg.norm(across), np.linalg.norm(down)))
        has_picture = len(scenes) <= _MAX_PICTURES and longest >= 24
        if has_picture:
            matrix = ' '.join(f'{number:.2f}' for number in (*across, *down, *outline[0]))
            pictures.append(
                f'<image width="1" height="1" preserveAspectRatio="none" transform="matrix({matrix})" '
                f'href="{painter.thumbnail(scene, longest)}"/>'
            )
        points, colour = ' '.join(f'{x:.1f},{y:.1f}' for x, y in outline), SPLIT_COLOURS[split]
        frames.append(
            f'<polygon points="{points}" stroke="{colour}" stroke-width="{4 if has_picture or longest < 4 else 1}" '
            f'fill="{colour}" fill-opacity="{0 if has_picture else 0.4}">'
            f'<title>{escape(scene.id)}: {split}</title></polygon>'
        )
    width, height = outlines.max((0, 1)) + 8
    return f'<svg class="map" viewBox="-4 -4 {width:.0f} {height:.0f}">{"".join(pictures + frames)}</svg>', is_true


def histogram(name: str, by_split: dict[str, np.ndarray]) -> str:
    """One band's values, with a line for each split."""
    everything = np.concatenate(list(by_split.values())).astype(float)
    low, high = np.percentile(everything, (0.1, 99.9))
    edges = np.linspace(low, high if high > low else low + 1, _BINS + 1)
    if all(values.dtype.kind != 'f' for values in by_split.values()) or (everything % 1 == 0).all():
        step = np.ceil((edges[-1] - low + 1) / _BINS)  # bins of unequal numbers of levels would show a comb
        edges = np.arange(np.floor(low), edges[-1] + step + 1, step) - 0.5
    shares = {split: np.histogram(values, edges)[0] / len(values) for split, values in by_split.items()}
    peak = max(share.max() for share in shares.values()) or 1
    lines = []
    for split, share in shares.items():
        xs, ys = np.linspace(0, 200, len(edges)).repeat(2), np.r_[0, share.repeat(2), 0]
        points = ' '.join(f'{x:.1f},{80 - 78 * y / peak:.1f}' for x, y in zip(xs, ys, strict=True))
        colour = SPLIT_COLOURS[split]
        lines.append(f'<polyline points="{points}" stroke="{colour}" fill="{colour}" fill-opacity=".15"/>')
    return (
        f'<figure><svg viewBox="0 0 200 81">{"".join(lines)}</svg><figcaption class="axis"><span>{low:.4g}</span>'
        f'<b>{escape(name)}</b><span>{high:.4g}</span></figcaption></figure>'
    )


def check_overview_path(root: Path, overwrite: bool) -> None:
    """A page of that name that we did not write is the user's."""
    path = root / OVERVIEW
    if path.is_file():
        with path.open('rb') as file:
            overwrite = overwrite or file.read(len(_MARK)) == _MARK.encode()
    check_overwrite(path, overwrite)


def _swatch(colour: str | Sequence[int], name: str) -> str:
    shown = colour if isinstance(colour, str) else f'#{bytes(colour).hex()}'
    return f'<i style="background:{shown}"></i>{escape(name)}'


def _sampled_values(scenes: Sequence[Scene]) -> np.ndarray:
    chosen = scenes[:: -(-len(scenes) // _SCENES_FOR_VALUES)]
    parts = []
    for scene in chosen:
        with scene.imagery() as imagery:
            values = sample_values(imagery, steps=5 if len(chosen) < 4 else 2)
        parts.append(values[:, :: 1 + values.shape[1] * len(chosen) // _MAX_VALUES].copy())
    return np.concatenate(parts, 1)


def _class_table(manifest: Manifest) -> str:
    titles = ['class', 'your values'] if manifest.codes else ['class']
    titles += [title for split in manifest.splits for title in (f'{split} pixels', 'share')]
    rows = [''.join(f'<th>{title}</th>' for title in titles)]
    for number, name in enumerate(manifest.classes):
        cells = [_swatch(manifest.palette[number], name)]
        if manifest.codes:
            cells.append(format_list(manifest.codes[number]))
        for split, counts in manifest.class_counts.items():
            bar = f'width:{100 * counts[number] / (sum(counts) or 1):.1f}%;background:{SPLIT_COLOURS[split]}'
            share = escape(share_text(counts[number], sum(counts)))
            cells += [f'{counts[number]:,}', f'{share}<span class="bar"><span style="{bar}"></span></span>']
        rows.append(''.join(f'<td>{cell}</td>' for cell in cells))
    return '<div class="scroll"><table>' + ''.join(f'<tr>{row}</tr>' for row in rows) + '</table></div>'


def _class_samples(manifest: Manifest, scenes: Sequence[Scene], places: ClassLocations, painter: Painter) -> list[str]:
    wanted = max(1, min(_SAMPLES_A_CLASS, _MAX_SAMPLES // len(manifest.classes)))
    parts = []
    for number, name in enumerate(manifest.classes):
        holders = [scene for scene in scenes if scene.labels and (scene.class_counts or [])[number]]
        figures: dict[str, None] = {}  # as a set that keeps its order: in a small scene, the samples are the same
        for position in (np.arange(wanted) + 0.5) / wanted if holders else ():
            scene = holders[int(position * len(holders))]
            own = places.of(scene)[places.of(scene)[:, 0] == number]
            if len(own):
                _, row, column = own[int(position * len(own))].tolist()
                figures[painter.sample(scene, number, (row, column))] = None
        parts.append(f'<h3>{_swatch(manifest.palette[number], name)}</h3>')
        parts.append(f'<div class="grid">{"".join(figures)}</div>' if figures else '<p class="quiet">No pixels.</p>')
    return parts


def _facts(manifest: Manifest) -> str:
    area = sum(entry.height * entry.width for entry in manifest.entries)
    labelled = sum(map(sum, manifest.class_counts.values()))
    facts = [f'Bands: {format_list(manifest.bands, 20)}, in {manifest.dtype}.']
    if manifest.resolution:
        facts.append(f'{manifest.resolution:.3g} m a pixel.')
    facts.append(f'{area:,} pixels, of which {share_text(labelled, area)} are labelled.')
    if manifest.synthetic:
        facts.append('The data is synthetic.')
    return escape(' '.join(facts))


def render_overview(manifest: Manifest, root: Path, places: ClassLocations, diagnostics: Diagnostics) -> str:
    by_split = {
        split: [prepared_scene(root, split, entry, len(manifest.classes)) for entry in entries]
        for split, entries in manifest.splits.items()
    }
    scenes = [scene for own in by_split.values() for scene in own]
    values = {split: found for split, own in by_split.items() if (found := _sampled_values(own)).size}
    value_range = None
    if values and manifest.dtype != 'uint8':
        value_range = np.percentile(np.concatenate(list(values.values()), 1)[:3], (2, 98), axis=1)
    background = manifest.classes.index('background') if 'background' in manifest.classes else None
    painter = Painter(manifest.palette, background, value_range)
    picture, is_true = split_map(scenes, [split for split, own in by_split.items() for _ in own], painter)
    key = ''.join(
        f'<span class="key">{_swatch(SPLIT_COLOURS[split], f"{split}: {len(own)}")}</span>'
        for split, own in by_split.items()
    )
    histograms = [
        histogram(name, {split: found[band] for split, found in values.items()})
        for band, name in enumerate(manifest.bands[:_MAX_HISTOGRAMS] if values else ())
    ]
    caption = 'North is up.' if is_true else 'Without a georeference, the scenes are shown side by side.'
    title = escape(f'Overview of {root.resolve().name}')
    parts = [
        f'{_MARK}<meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f'<p class="quiet">{_facts(manifest)}</p>',
        *(f'<p class="warning">{escape(text)}</p>' for text in diagnostics.warnings.texts()),
        '<ul>' + ''.join(f'<li>{escape(text)}</li>' for text in diagnostics.notes.texts()) + '</ul>',
        f'<h2>Split</h2><p>Scenes in {key}</p>',
        f'<p class="quiet">{caption}</p>',
        picture,
        '<h2>Classes</h2>' + _class_table(manifest),
        '<h2>Bands</h2><p class="quiet">Histograms of a sample of the pixels that hold data, by split.</p>',
        f'<div class="grid">{"".join(histograms)}</div>',
        f'<h2>Samples</h2><p class="quiet">{escape(format_list(manifest.bands[: 3 if len(manifest.bands) > 2 else 1]))}, bare '
        'and with the labels drawn over. Background and unlabelled ground are not tinted.</p>',
        *_class_samples(manifest, scenes, places, painter),
    ]
    return '\n'.join([*parts, '</html>\n'])


def write_overview(manifest: Manifest, root: Path, places: ClassLocations, diagnostics: Diagnostics) -> None:
    with limit_gdal_cache():
        write_text(root / OVERVIEW, render_overview(manifest, root, places, diagnostics))
