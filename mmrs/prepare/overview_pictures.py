"""The pictures of ``overview.html``. Text is left to the browser, which has fonts for every script."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import cv2
import numpy as np
import shapely
from rasterio.windows import Window

from ..common.limits import IGNORE
from ..datasets.places import Pixel
from ..datasets.scene import Scene
from ..geo.pictures import Palette, image_picture, label_picture, shrink_labels, stretched
from ..geo.pixel_grid import PixelGrid, moved, reprojected
from ..geo.raster import open_raster

SPLIT_COLOURS = {'train': '#1f77d0', 'val': '#f07c00', 'test': '#a23fc4'}
_SAMPLE_SIDES = (64, 256)
_MAP_SIDE = 900
_MOST_PICTURES = 36
_BINS = 64


def _data_address(picture: np.ndarray, kind: str) -> str:
    content = cv2.imencode(f'.{kind}', picture[..., ::-1])[1].tobytes()
    return f'data:image/{kind};base64,{base64.b64encode(content).decode()}'


def _overlaid(picture: np.ndarray, labels: np.ndarray, palette: Palette, plain: int | None) -> np.ndarray:
    """A tint with a solid outline, and a white rim. Unlabelled pixels and the class ``plain`` stay as they are."""
    is_edge = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    is_tinted = (labels != IGNORE) & (labels != plain)
    colours = np.where(is_tinted[..., None], label_picture(labels, palette), 255)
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
            picture = stretched(*imagery.read(window), self.value_range)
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
            picture = image_picture(imagery, longest, self.value_range)
        if scene.labels:
            with open_raster(next(iter(scene.labels.values()))) as raster:
                labels = shrink_labels(raster.read(1, out_shape=picture.shape[:2]), picture.shape[:2])
            picture = _overlaid(picture, labels, self.palette, self.background)
        return _data_address(picture, 'jpeg')


def _grid_of(scene: Scene) -> PixelGrid:
    with open_raster(scene.image) as raster:
        return PixelGrid.of(raster)


def _corners_on_the_ground(scenes: Sequence[Scene]) -> np.ndarray | None:
    """(scenes, 3, 2): the top left, top right and bottom left of each, with y downwards. None without places."""
    corners, first = [], _grid_of(scenes[0])
    for scene in scenes:
        grid = _grid_of(scene)
        if not grid.has_transform or bool(grid.crs) != bool(first.crs):
            return None
        own = moved(shapely.MultiPoint([(0, 0), (grid.width, 0), (0, grid.height)]), grid.transform)
        if (shared := reprojected(own, grid.crs, first.crs)) is None:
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
        has_picture = len(scenes) <= _MOST_PICTURES and longest >= 24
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
