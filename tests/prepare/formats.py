"""Writing the same shapes in every label format. A writer takes (class name, polygon in pixels) pairs."""

import itertools
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from affine import Affine
from rasterio.warp import transform_geom

from mmrs.geo.pixel_grid import transform_shapes

from ..helpers import UTM, write_raster

HEIGHT, WIDTH = 40, 56
NAMES = ('forêt', 'roof', '水体')


def reference_labels(shapes):
    """Return the expected labels: each pixel takes the class of the last shape that contains its centre."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH] + 0.5
    labels = np.zeros((HEIGHT, WIDTH), np.uint8)
    for name, shape in shapes:
        labels[shapely.contains_xy(shape, columns, rows)] = 1 + NAMES.index(name)
    return labels


def write_vectors(path, shapes, crs=UTM['crs'], field='class', **options):
    projected = [transform_shapes(shape, UTM['transform']) for _, shape in shapes]
    geometries = [shapely.geometry.shape(transform_geom(UTM['crs'], crs, shape)).wkb for shape in projected]
    names = np.array([name for name, _ in shapes], object)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    kind = 'Polygon' if Path(path).suffix == '.shp' else 'Unknown'
    pyogrio.raw.write(path, np.array(geometries, object), [names], [field], geometry_type=kind, crs=crs, **options)
    return path


def zip_folder(archive, folder):
    with zipfile.ZipFile(archive, 'w') as out:
        for path in folder.iterdir():
            out.write(path, f'export/{path.name}')
    return archive


def kml(folder, shapes):
    return write_vectors(folder / 'doc.kml', shapes, 'EPSG:4326', 'Name', driver='KML')


def ring(shape):
    return shapely.get_coordinates(shape)[:-1]


def coco(folder, shapes, encode=lambda shape: [ring(shape).ravel().tolist()]):
    content = {
        'images': [{'id': 7, 'file_name': 'batch\\scene.jpg', 'height': HEIGHT, 'width': WIDTH}],
        'categories': [{'id': 10 + number, 'name': name} for number, name in enumerate(NAMES)],
        'annotations': [
            {'image_id': 7, 'category_id': 10 + NAMES.index(name), 'segmentation': encode(shape)}
            for name, shape in shapes
        ],
    }
    (folder / 'coco.json').write_text(json.dumps(content))
    return folder / 'coco.json'


def rle(shape):
    flat = reference_labels([(NAMES[0], shape)]).ravel('F')
    changes = np.flatnonzero(np.diff(flat, prepend=0))
    return {'size': [HEIGHT, WIDTH], 'counts': np.diff([0, *changes, flat.size]).tolist()}


def compressed_rle(shape):
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)
        encoded = pytest.importorskip('pycocotools.mask').encode(
            np.asfortranarray(reference_labels([(NAMES[0], shape)]))
        )
    return {'size': [HEIGHT, WIDTH], 'counts': encoded['counts'].decode()}


def labelme(folder, shapes):
    items = [{'label': name, 'points': ring(shape).tolist(), 'shape_type': 'polygon'} for name, shape in shapes]
    content = {'shapes': items, 'imagePath': '..\\scene.tif', 'imageHeight': HEIGHT, 'imageWidth': WIDTH}
    (folder / 'renamed.json').write_text(json.dumps(content, ensure_ascii=False), encoding='utf-8')
    return folder


def yolo(folder, shapes):
    rows = [[NAMES.index(name), *(ring(shape) / (WIDTH, HEIGHT)).ravel().tolist()] for name, shape in shapes]
    (folder / 'scene.txt').write_text(''.join(' '.join(map(str, row)) + '\n' for row in rows))
    (folder / 'data.yaml').write_text(f'names: {list(NAMES)}', encoding='utf-8')
    return folder


def encode_brush(mask):
    """Return a mask as Label Studio stores a brush stroke: RGBA, in runs with lengths of 3, 4, 8 or 16 bits."""
    values = np.repeat(np.uint8(255) * (mask.ravel() > 0), 4)
    bits = f'{values.size:032b}{7:05b}' + ''.join(f'{size - 1:04b}' for size in (3, 4, 8, 16))
    for value, run in itertools.groupby(values.tolist()):
        length = len(list(run))
        index, size = next((index, size) for index, size in enumerate((3, 4, 8, 16)) if length <= 2**size)
        bits += f'1{index:02b}{length - 1:0{size}b}{value:08b}'
    return np.packbits(np.array(list(bits), np.uint8)).tolist()


def label_studio(folder, shapes, kind='polygonlabels', minimal=False):
    def encode(shape):
        if kind == 'brushlabels':
            return {'format': 'rle', 'rle': encode_brush(reference_labels([(NAMES[0], shape)]))}
        return {'points': (ring(shape) / (WIDTH, HEIGHT) * 100).tolist()}

    size, image = {'original_width': WIDTH, 'original_height': HEIGHT}, '/data/upload/3/0a1b2c3d-scene.tif'
    values = [{**encode(shape), kind: [name]} for name, shape in shapes]
    results = [{'id': f'r{number}', 'type': kind, 'value': value, **size} for number, value in enumerate(values)]
    task = {'id': 5, 'data': {'image': image}, 'annotations': [{'id': 9, 'result': results}]}
    if minimal:
        task = {'id': 5, 'image': image, 'annotation_id': 9, 'label': [{**value, **size} for value in values]}
    (folder / 'project.json').write_text(json.dumps([task]))
    return folder / 'project.json'


def wkt_table(folder, shapes):
    rows = [f'"{transform_shapes(shape, UTM["transform"]).wkt}",{name}\n' for name, shape in shapes]
    (folder / 'shapes.csv').write_text(''.join(['WKT,class\n', *rows]), encoding='utf-8')
    return folder / 'shapes.csv'


def finer_mask(folder, shapes):
    labels = np.pad(reference_labels(shapes).repeat(2, 0).repeat(2, 1), 4)
    transform = Affine(0.25, 0, 399999, 0, -0.25, 5800001)
    return write_raster(folder / 'city.tif', labels, crs=UTM['crs'], transform=transform)


WRITERS = {
    'geojson': lambda folder, shapes: write_vectors(folder / 'l.geojson', shapes, 'EPSG:4326'),
    'geopackage': lambda folder, shapes: write_vectors(folder / 'l.gpkg', shapes, 'EPSG:3857'),
    'flatgeobuf': lambda folder, shapes: write_vectors(folder / 'l.fgb', shapes, SPATIAL_INDEX='NO'),
    'shapefile': lambda folder, shapes: write_vectors(folder / 'l.shp', shapes, 'EPSG:25832', encoding='UTF-8'),
    'zipped shapefile': lambda folder, shapes: zip_folder(
        folder / 'l.zip', WRITERS['shapefile'](folder / 'in', shapes).parent
    ),
    'kml': kml,
    'kmz': lambda folder, shapes: zip_folder(folder / 'l.kmz', kml(folder / 'in', shapes).parent),
    'coco': coco,
    'coco runs': lambda folder, shapes: coco(folder, shapes, rle),
    'coco compressed runs': lambda folder, shapes: coco(folder, shapes, compressed_rle),
    'labelme': labelme,
    'yolo': yolo,
    'label studio': label_studio,
    'label studio minimal': lambda folder, shapes: label_studio(folder, shapes, minimal=True),
    'label studio brush': lambda folder, shapes: label_studio(folder, shapes, 'brushlabels'),
    'wkt table': wkt_table,
    'mask': lambda folder, shapes: write_raster(folder / 'scene.png', reference_labels(shapes)),
    'finer mask': finer_mask,
}
