"""Small synthetic inputs of the kinds that users bring. Each function writes one case into a folder."""

import json

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from PIL import Image
from rasterio.transform import Affine
from rasterio.warp import transform_geom

WEST, NORTH, UTM = 500_000, 5_000_000, 'EPSG:32633'


def noise(bands=3, seed=0):
    return np.random.default_rng(seed).integers(1, 255, (bands, 64, 64), dtype='uint8')


def stripes(values, dtype='uint8', side=64):
    """Return a square of equal horizontal stripes with these values, from the top."""
    return np.repeat(np.array(values, dtype), side // len(values))[:, None].repeat(side, 1)


def box(left, top, side):
    """Return a square in UTM. The arguments are in metres, from the scenes' north-west corner."""
    return shapely.box(WEST + left, NORTH - top - side, WEST + left + side, NORTH - top)


def make_parent(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_raster(path, pixels, left=0, top=0, metres=1, crs=UTM, driver='GTiff', **options):
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    count, height, width = pixels.shape
    transform = Affine(metres, 0, WEST + left, 0, -metres, NORTH - top)
    with rasterio.open(
        make_parent(path), 'w', driver, width, height, count, crs, transform, pixels.dtype, **options
    ) as out:
        out.write(pixels)


def write_picture(path, pixels=None):
    Image.fromarray(noise().transpose(1, 2, 0) if pixels is None else pixels).save(make_parent(path))


def write_shapes(path, shapes, classes=None, crs=UTM, **options):
    """Write a vector file with a ``class`` field or, without ``classes``, only the ``id`` field that a GIS adds."""
    field, cells = ('class', np.array(classes, object)) if classes else ('id', np.arange(len(shapes), dtype='int32'))
    kind = 'Polygon' if path.suffix == '.shp' else 'Unknown'
    pyogrio.raw.write(
        make_parent(path), shapely.to_wkb(shapes), [cells], [field], geometry_type=kind, crs=crs, **options
    )


def exif_rotation(folder):
    mask = np.zeros((64, 96), 'uint8')
    mask[:16, :32] = 1
    write_picture(folder / 'mask.png', mask)
    upright = Image.fromarray(20 + 220 * mask).convert('RGB')
    for orientation, turn in ((3, Image.Transpose.ROTATE_180), (6, Image.Transpose.ROTATE_90)):
        exif = Image.Exif()
        exif[0x0112] = orientation
        upright.transpose(turn).save(folder / f'photo{orientation}.jpg', exif=exif, quality=95)


def jpeg_mask(folder):
    rows, columns = np.mgrid[:64, :64]
    write_picture(folder / 'photo.png')
    write_picture(folder / 'mask.jpg', 255 * ((rows - 30) ** 2 + (columns - 30) ** 2 < 400).astype('uint8'))
    (folder / 'classes.csv').write_text('name,value\nground,0\nroof,255\n')


def one_file_per_band(folder):
    for number, band in enumerate(('B02', 'B03', 'B04', 'B08'), 1):
        path = folder / f'scene/T33TWM_20240601T100031_{band}_10m.jp2'
        pixels = np.full((64, 64), 1000 * number, 'uint16')
        write_raster(path, pixels, metres=10, driver='JP2OpenJPEG', quality=100, reversible=True)
    write_shapes(folder / 'fields.gpkg', [box(0, 0, 100)], ['crop'])


def few_polygons_on_a_mosaic(folder):
    write_raster(folder / 'ortho.tif', np.tile(noise(), (1, 128, 128)), compress='deflate', tiled=True)
    corners = ((1000, 1000), (5000, 2000), (3000, 6000), (7000, 7000))
    write_shapes(folder / 'samples.gpkg', [box(*corner, 40) for corner in corners], ['crop', 'weed'] * 2)


def few_labelled_tiles(folder):
    for tile in range(10):
        write_raster(folder / f'images/t{tile}.tif', noise(seed=tile), left=64 * tile)
    for name, tiles in (('three', (0, 1, 2)), ('one', (3,))):
        shapes = [shape for tile in tiles for shape in (box(64 * tile, 0, 10), box(64 * tile + 20, 20, 20))]
        write_shapes(folder / f'{name}.gpkg', shapes, ['roof', 'water'] * len(tiles))


def area_of_interest(folder):
    write_raster(folder / 'ortho.tif', noise())
    write_shapes(folder / 'roofs.gpkg', [box(10, 10, 10)], ['roof'])
    write_shapes(folder / 'surveyed.gpkg', [box(0, 0, 32)], ['background'])


def undeclared_nodata(folder):
    pixels = np.stack([stripes([0.25, 0.75], 'float32')] * 3)
    pixels[:, :, :8] = -9999
    write_raster(folder / 'scene.tif', pixels)
    write_raster(folder / 'mask.tif', stripes([0, 1]))


def reflectance_scale(folder):
    pixels = noise().astype('float32') / 255
    write_raster(folder / 'unit.tif', pixels)
    write_raster(folder / 'scaled.tif', pixels * 10_000)
    write_raster(folder / 'mask.tif', stripes([0, 1]))


def shapefile_without_cpg(folder):
    write_raster(folder / 'ortho.tif', noise())
    for encoding in ('gbk', 'utf-8'):
        shapes = [box(0, 0, 10), box(20, 20, 20)]
        write_shapes(folder / f'{encoding}.shp', shapes, ['建筑', '水体'], encoding=encoding.upper())
        (folder / f'{encoding}.cpg').unlink()


def one_layer_per_class(folder):
    write_raster(folder / 'ortho.tif', noise())
    for name, shape in (('building', box(0, 0, 10)), ('water', box(20, 20, 20))):
        write_shapes(folder / f'layers/{name}.shp', [shape])
        write_shapes(folder / 'layers.gpkg', [shape], [name], layer=name)
    (folder / 'classes.csv').write_text('name\nbackground\nbuilding\nwater\n')


def repaired_polygon(folder):
    ring = [(0, 30), (10, 30), (20, 30), (10, 30), (10, 40), (0, 40)]
    repaired = shapely.make_valid(shapely.Polygon([(WEST + x, NORTH - y) for x, y in ring]))
    write_raster(folder / 'ortho.tif', noise())
    write_shapes(folder / 'roofs.gpkg', [box(0, 0, 10), repaired], ['roof'] * 2)


def chinese_legend(folder):
    write_raster(folder / 'ortho.tif', noise())
    write_raster(folder / 'mask.tif', stripes([0, 1]))
    (folder / 'classes.csv').write_text('name,value\n林地,0\n水体,1\n', encoding='utf-8')


def labels_on_another_grid(folder):
    write_raster(folder / 'images/west.tif', noise())
    write_raster(folder / 'images/east.tif', noise(seed=1), left=64)
    city = np.zeros((96, 160), 'uint8')
    city[16:32, 16:80], city[16:48, 80:144] = 1, 2
    write_raster(folder / 'city.tif', city, left=-16, top=-16)
    write_raster(folder / 'coarse.tif', stripes([1, 2], side=16), metres=4)
    write_raster(folder / 'heights.tif', stripes([1, 2]), crs=f'{UTM}+5773')


def empty_geojson(folder):
    write_raster(folder / 'images/a.tif', noise())
    write_raster(folder / 'images/b.tif', noise(seed=1), left=64)
    write_shapes(folder / 'labels/a.geojson', [box(0, 0, 10)], ['building'])
    (folder / 'labels/b.geojson').write_text(json.dumps({'type': 'FeatureCollection', 'features': []}))


def road_lines(folder):
    write_raster(folder / 'ortho.tif', noise())
    write_shapes(
        folder / 'roads.geojson', [shapely.LineString([(WEST, NORTH - 40), (WEST + 64, NORTH - 40)])], ['road']
    )


def kml_polygons(folder):
    write_raster(folder / 'ortho.tif', noise())
    roof = shapely.geometry.shape(transform_geom(UTM, 'EPSG:4326', box(0, 0, 10)))
    write_shapes(folder / 'roofs.kml', [roof], crs='EPSG:4326', driver='KML')


def coco_and_labelme(folder):
    corners = [[10, 10], [30, 10], [30, 20], [10, 20]]
    write_picture(folder / 'images/a.jpg')
    coco = {
        'images': [{'id': 1, 'file_name': 'a.jpg', 'width': 64, 'height': 64}],
        'categories': [{'id': 1, 'name': 'roof'}],
        'annotations': [
            {'id': 1, 'image_id': 1, 'category_id': 1, 'iscrowd': 0, 'segmentation': [np.ravel(corners).tolist()]}
        ],
    }
    shape = {'label': 'roof', 'shape_type': 'polygon', 'points': corners}
    labelme = {'imagePath': 'a.jpg', 'imageData': None, 'imageWidth': 64, 'imageHeight': 64, 'shapes': [shape]}
    (folder / 'coco.json').write_text(json.dumps(coco))
    (folder / 'images/a.json').write_text(json.dumps(labelme))


def cvat_labelmap(folder):
    mask = np.zeros((64, 64, 3), 'uint8')
    mask[:16], mask[16:24] = (250, 50, 83), (51, 221, 255)
    write_picture(folder / 'JPEGImages/a.jpg')
    write_picture(folder / 'SegmentationClass/a.png', mask)
    rows = ('# label:color_rgb:parts:actions', 'background:0,0,0::', 'roof:250,50,83::', 'water:51,221,255::')
    (folder / 'labelmap.txt').write_text('\n'.join(rows) + '\n')


def sensor_suffixes(folder):
    for chip in (1, 2):
        write_raster(folder / f'S1Hand/Delta_{chip}_S1Hand.tif', noise(2, chip).astype('float32') / -10, left=64 * chip)
        write_raster(folder / f'LabelHand/Delta_{chip}_LabelHand.tif', stripes([-1, 0, 0, 1], 'int16'), left=64 * chip)


def land_cover_codes(folder):
    write_raster(folder / 'ortho.tif', noise())
    write_raster(folder / 'codes/ortho.tif', stripes([111, 112, 311, 512], 'uint16'))
    (folder / 'merged.csv').write_text('name,value\nurban,111\nurban,112\nforest,311\nwater,512\n')
    (folder / 'plain.csv').write_text('name,value\ncity,111\nsuburb,112\nforest,311\nwater,512\n')


def batch_of_one(folder):
    write_raster(folder / 'ortho.tif', noise())
    write_raster(folder / 'mask.tif', stripes([0, 1]))
