"""Small synthetic inputs whose meaning lies in their metadata. red.pth maps a pixel as roof if its red is over 128."""

import json

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.shutil
import shapely
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC
from rasterio.transform import Affine
from rasterio.warp import transform as move_points
from rasterio.warp import transform_geom

WEST, NORTH, UTM, DEGREES = 500_000, 5_000_000, 'EPSG:32633', 'EPSG:4326'


def noise(bands=3, seed=0):
    return np.random.default_rng(seed).integers(1, 255, (bands, 64, 64), dtype='uint8')


def stripes(values, dtype='uint8', side=64):
    """Equal horizontal stripes, from the top."""
    return np.repeat(np.array(values, dtype), side // len(values))[:, None].repeat(side, 1)


def spectra(*bands, dtype='uint16'):
    """Each band has one value in the upper half and another in the lower."""
    return np.stack([stripes(values, dtype) for values in bands])


def roofs(*squares, side=64):
    """A dark photo with red squares, each given as (left, top, side) in pixels."""
    pixels = np.full((3, side, side), 60, 'uint8')
    for left, top, length in squares:
        pixels[0, top : top + length, left : left + length] = 200
    return pixels


def box(left, top, side):
    """A square, in metres from the north-west corner."""
    return shapely.box(WEST + left, NORTH - top - side, WEST + left + side, NORTH - top)


def in_degrees(shape, crs=UTM):
    return shapely.geometry.shape(transform_geom(crs, DEGREES, shape))


def placed(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_raster(path, pixels, left=0, top=0, metres=1, crs=UTM, driver='GTiff', transform=None, about=(), **options):
    """``about`` sets properties of the open file, such as its scales."""
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
    count, height, width = pixels.shape
    transform = transform or Affine(metres, 0, WEST + left, 0, -metres, NORTH - top)
    with rasterio.open(placed(path), 'w', driver, width, height, count, crs, transform, pixels.dtype, **options) as out:
        for name, value in dict(about).items():
            setattr(out, name, value)
        out.write(pixels)


def write_picture(path, pixels=None):
    pixels = noise() if pixels is None else pixels
    Image.fromarray(pixels.transpose(1, 2, 0) if pixels.ndim == 3 else pixels).save(placed(path))


def write_shapes(path, shapes, classes, crs=UTM):
    kind = 'Polygon' if path.suffix == '.shp' else 'Unknown'
    cells = [np.array(classes, object)]
    pyogrio.raw.write(placed(path), shapely.to_wkb(shapes), cells, ['class'], geometry_type=kind, crs=crs)


def write_red_model(path, version=1, eroding=False, resize=None):
    """One convolution and a classifier. ``eroding`` asks for all of 3 x 3 pixels to be red."""
    import torch

    first, last = torch.zeros(1, 3, 3, 3), torch.zeros(2, 1, 1, 1)
    first[0, 0, 1, 1], last[1] = 1, 100
    if eroding:
        first[0, 0] = 1 / 9
    weights = {
        'backbone.encoder.0.0.convs.0.conv.weight': first,
        'backbone.encoder.0.0.convs.0.conv.bias': torch.tensor([-1.0 if eroding else 0.0]),
        'decode_head.conv_seg.weight': last,
        'decode_head.conv_seg.bias': torch.tensor([1.0, 0.0]),
    }
    stages = {'strides': (1,), 'enc_num_convs': (1,), 'enc_dilations': (1,)}
    stages |= dict.fromkeys(('dec_num_convs', 'downsamples', 'dec_dilations'), ())
    head = {'in_channels': 1, 'channels': 1, 'num_convs': 0, 'concat_input': False, 'dropout_ratio': 0}
    model = {
        'type': 'EncoderDecoder',
        'backbone': {'type': 'UNet', 'base_channels': 1, 'num_stages': 1, 'norm_cfg': None, **stages},
        'decode_head': {'type': 'FCNHead', 'num_classes': 2, **head},
        'test_cfg': {'mode': 'whole'},
    }
    norm = {'mean': [128, 128, 128], 'std': [64, 64, 64]}
    classes, palette = ('ground', 'roof'), [[0, 0, 0], [255, 0, 0]]
    pipeline = [{'type': 'LoadImageFromFile'}]
    if resize:
        pipeline.append({'type': 'Resize', 'scale': (resize, resize), 'keep_ratio': True})
    if version:
        model['data_preprocessor'] = {'type': 'SegDataPreProcessor', 'bgr_to_rgb': True, 'size': (64, 64), **norm}
        config = {'default_scope': 'mmseg', 'model': model, 'test_pipeline': [*pipeline, {'type': 'PackSegInputs'}]}
    else:
        pipeline.append({'type': 'Normalize', 'to_rgb': True, **norm})
        config = {'model': model, 'img_norm_cfg': {'to_rgb': True, **norm}, 'test_pipeline': pipeline}
    text = ''.join(f'{key} = {value!r}\n' for key, value in config.items())
    if version:
        meta = {'cfg': text, 'dataset_meta': {'classes': classes, 'palette': palette}}
    else:
        meta = {'config': text, 'mmseg_version': '0.30.0', 'CLASSES': classes, 'PALETTE': palette}
    torch.save({'meta': meta, 'state_dict': weights}, placed(path))
    path.with_suffix('.py').write_text(text)


def classes_in_another_order(folder):
    write_raster(folder / 'site.tif', roofs((0, 0, 32)))
    write_shapes(folder / 'roofs.gpkg', [box(0, 0, 32)], ['roof'])
    (folder / 'one.csv').write_text('name\nbackground\nroof\n')
    (folder / 'other.csv').write_text('name\nroof\nbackground\n')


def map_on_another_grid(folder):
    truth = stripes([0, 0, 0, 1])
    write_raster(folder / 'site.tif', noise())
    write_raster(folder / 'mask.tif', truth)
    write_raster(folder / 'south_up/site.tif', truth[::-1], transform=Affine(1, 0, WEST, 0, 1, NORTH - 64))
    write_raster(folder / 'elsewhere/site.tif', truth, left=5000)
    write_raster(folder / 'larger/site.tif', np.pad(truth, 8), left=-8, top=-8)


def white_on_black_maps(folder):
    write_raster(folder / 'site.tif', roofs((0, 0, 32)))
    write_shapes(folder / 'roofs.gpkg', [box(0, 0, 32)], ['roof'])
    write_picture(folder / 'maps/site.png', 255 * (roofs((0, 0, 32))[0] > 128).astype('uint8'))


def sentinel2_offset(folder):
    bands = {'B02': (500, 400), 'B03': (400, 700), 'B04': (300, 500), 'B08': (200, 3500)}
    for year, baseline, offset in ((2021, '0301', 0), (2024, '0510', 1000)):
        time = f'{year}0601T100031'
        product = folder / f'{year}/S2A_MSIL2A_{time}_N{baseline}_R122_T33TWM_{time}.SAFE'
        for band, values in bands.items():
            path = product / f'GRANULE/L2A_T33TWM/IMG_DATA/R10m/T33TWM_{time}_{band}_10m.jp2'
            write_raster(path, spectra(values) + offset, metres=10, driver='JP2OpenJPEG', quality=100, reversible=True)
        rows = ''.join(f'<BOA_ADD_OFFSET band_id="{number}">{-offset}</BOA_ADD_OFFSET>' for number in range(13))
        offsets = f'<BOA_ADD_OFFSET_VALUES_LIST>{rows}</BOA_ADD_OFFSET_VALUES_LIST>' if offset else ''
        (product / 'MTD_MSIL2A.xml').write_text(
            f'<Level-2A_User_Product><General_Info><Product_Info><PROCESSING_BASELINE>{baseline[:2]}.{baseline[2:]}'
            f'</PROCESSING_BASELINE></Product_Info><Product_Image_Characteristics>{offsets}'
            '</Product_Image_Characteristics></General_Info></Level-2A_User_Product>'
        )
    write_raster(folder / 'cover.tif', stripes([0, 1]), metres=10)


def scale_tags(folder):
    pixels = spectra((1000, 3000), (2000, 4000), dtype='int16')
    write_raster(folder / 'images/a.tif', pixels, about={'scales': [0.0001] * 2})
    write_raster(folder / 'images/b.tif', pixels // 2 - 500, about={'scales': [0.0002] * 2, 'offsets': [0.1] * 2})
    write_raster(folder / 'mask.tif', stripes([0, 1]))


def described_band_order(folder):
    values = {'Red': (900, 1100), 'Green': (1900, 2100), 'Blue': (2900, 3100), 'NIR': (3900, 4100)}
    for name, order in (('a', ('Red', 'Green', 'Blue', 'NIR')), ('b', ('Blue', 'Green', 'Red', 'NIR'))):
        pixels = spectra(*map(values.get, order))
        colours = [ColorInterp[band.lower()] for band in order[:3]] + [ColorInterp.undefined]
        write_raster(folder / f'described/{name}.tif', pixels, about={'descriptions': order})
        write_raster(folder / f'tagged/{name}.tif', pixels, about={'colorinterp': colours})
    write_raster(folder / 'mask.tif', stripes([0, 1]))


def bands_chosen_in_training(folder):
    write_raster(folder / 'ortho.tif', noise(4), photometric='RGB', alpha='unspecified')
    write_raster(folder / 'mask.tif', stripes([0, 1]))


def radar_units(folder):
    decibels = spectra((-22, -2), (-28, -10), dtype='float32') + (noise(2) / np.float32(64) - 2)
    decibels[:, 60, 60] = 10  # a bright reflector
    write_raster(folder / 'images/decibels.tif', decibels, metres=10)
    write_raster(folder / 'images/linear.tif', 10 ** (decibels / 10), metres=10)
    write_raster(folder / 'mask.tif', stripes([0, 1]), metres=10)


def mixed_resolutions(folder):
    for name, metres, crs in (('drone', 0.1, UTM), ('plane', 1, 'EPSG:32634')):
        write_raster(folder / f'images/{name}.tif', noise(), metres=metres, crs=crs)
        write_raster(folder / f'masks/{name}.tif', stripes([0, 1]), metres=metres, crs=crs)


def old_checkpoint(folder):
    write_raster(folder / 'ortho.tif', roofs((8, 8, 16)))
    write_red_model(folder / 'old.pth', version=0)
    write_red_model(folder / 'red.pth')


def resizing_checkpoint(folder):
    write_picture(folder / 'photo.png', roofs((32, 32, 64), (160, 160, 8), side=256))
    write_red_model(folder / 'red.pth', eroding=True, resize=64)


def control_points(folder):
    pixels, marks = roofs((28, 28, 8)), range(0, 65, 16)
    points = [
        GroundControlPoint(row, column, WEST + 10 * column, NORTH - 10 * row - (column - 32) ** 2 / 8)
        for row in marks
        for column in marks
    ]
    size = {'width': 64, 'height': 64, 'count': 3, 'dtype': 'uint8'}
    with rasterio.open(folder / 'points.tif', 'w', 'GTiff', crs=UTM, gcps=points, **size) as out:
        out.write(pixels)
    one, east, south = ([sign * float(term == place) for term in range(20)] for place, sign in enumerate((1, 1, -1)))
    sensor = RPC(0, 100, 45, 0.0032, one, south, 31.5, 32, 15, 0.0032, one, east, 31.5, 32)
    with rasterio.open(folder / 'sensor.tif', 'w', 'GTiff', rpcs=sensor, **size) as out:
        out.write(pixels)
    write_shapes(folder / 'roofs.gpkg', [box(280, 280, 80)], ['roof'])
    write_red_model(folder / 'red.pth')


def world_file(folder):
    write_picture(folder / 'sheet.png', roofs((8, 8, 16)))
    (folder / 'sheet.pgw').write_text(f'0.5\n0\n0\n-0.5\n{WEST + 0.25}\n{NORTH - 0.25}\n')
    (folder / 'sheet.prj').write_text(CRS.from_string(UTM).to_wkt(version='WKT1_ESRI'))
    write_shapes(folder / 'roofs.shp', [box(4, 4, 8)], ['roof'])
    write_red_model(folder / 'red.pth')


def antimeridian(folder):
    pixels, zone = roofs((8, 8, 10), (44, 8, 10), (24, 40, 16)), 'EPSG:32760'
    write_raster(folder / 'degrees.tif', pixels, crs=DEGREES, transform=Affine(1e-4, 0, 179.9968, 0, -1e-4, -16.8))
    fields = [shapely.box(west, -16.8018, west + 0.001, -16.8008) for west in (179.9976, -179.9988)]
    write_shapes(folder / 'degrees.geojson', fields, ['roof'] * 2, DEGREES)
    (x,), (y,) = np.round(move_points(DEGREES, zone, [180], [-16.8]))
    write_raster(
        folder / 'utm.tif', np.tile(pixels, (1, 16, 16)), crs=zone, transform=Affine(10, 0, x - 4800, 0, -10, y)
    )
    lefts = (-2000, -150, 50, 2000)
    fields = [in_degrees(shapely.box(x + left, y - 180, x + left + 100, y - 80), zone) for left in lefts]
    write_shapes(folder / 'utm.geojson', fields, ['roof'] * 4, DEGREES)
    write_red_model(folder / 'red.pth')


def smoothed_mask(folder):
    rows, columns = np.mgrid[:256, :256]
    disc = Image.fromarray(255 * ((rows - 120) ** 2 + (columns - 120) ** 2 < 6400).astype('uint8'))
    write_picture(folder / 'photo.png')
    disc.resize((64, 64), Image.Resampling.BILINEAR).save(folder / 'mask.png')


def mask_depths(folder):
    roof = stripes([1, 0, 0, 0])
    write_picture(folder / 'photo.png')
    write_picture(folder / 'one_bit.png', roof.astype(bool))
    write_picture(folder / 'sixteen_bits.png', roof.astype('uint16') * 65535)
    write_picture(folder / 'black_paint.png', np.stack([0 * roof] * 3 + [255 * roof]))
    red, paint = 255 * stripes([0, 1, 0, 0]), 255 * stripes([1, 1, 0, 0])
    write_picture(folder / 'two_paints.png', np.stack([red, 0 * red, 0 * red, paint]))


def other_raster_formats(folder):
    write_raster(folder / 'cube.dat', noise(200).astype('int16'), driver='ENVI')
    write_raster(folder / 'mask.tif', stripes([0, 1]))
    write_raster(folder / 'sheets/a.tif', roofs((8, 8, 16)))
    write_raster(folder / 'sheets/b.img', roofs((8, 8, 16)), left=64, driver='HFA')
    rasterio.shutil.copy(folder / 'sheets/a.tif', folder / 'ortho.gpkg', driver='GPKG', tile_format='PNG')
    rasterio.shutil.copy(folder / 'sheets/a.tif', folder / 'ortho.nc', driver='netCDF')
    write_red_model(folder / 'red.pth')


def overlapping_tiles(folder):
    west = roofs((8, 8, 16))
    west[:, :, 48:] = 0
    write_raster(folder / 'tiles/a.tif', west)
    write_raster(folder / 'tiles/b.tif', roofs((18, 8, 12)), left=32)
    write_shapes(folder / 'district.gpkg', [box(0, 0, 96)], ['district'])
    write_red_model(folder / 'red.pth')


def label_studio(folder):
    write_picture(folder / 'images/1a2b3c4d-north.png')
    value = {'points': [[0, 0], [50, 0], [50, 25], [0, 25]], 'closed': True, 'polygonlabels': ['roof']}
    region = {'type': 'polygonlabels', 'original_width': 64, 'original_height': 64, 'value': value}
    region |= {'from_name': 'label', 'to_name': 'image', 'image_rotation': 0}
    task = {'id': 1, 'annotations': [{'id': 1, 'result': [region]}], 'file_upload': '1a2b3c4d-north.png'}
    task['data'] = {'image': '/data/upload/1/1a2b3c4d-north.png'}
    (folder / 'project.json').write_text(json.dumps([task]))
    for name, values in (('roof', [255, 0, 0, 0]), ('water', [0, 0, 255, 255])):
        write_picture(folder / f'brush/task-1-annotation-1-by-1-tag-{name}-0.png', stripes(values))


def xyz_tiles(folder):
    for column in (141_994, 141_995):
        for row in (94_299, 94_300):
            pixels = roofs((0, 0, 16 * (1 + column % 2 + 2 * (row % 2))), side=256)
            write_picture(folder / f'images/18/{column}/{row}.png', pixels)
            write_picture(folder / f'labels/18/{column}/{row}.png', (pixels[0] > 128).astype('uint8'))
    write_red_model(folder / 'red.pth')


def reference_points(folder):
    write_raster(folder / 'site.tif', noise(), metres=10)
    write_raster(folder / 'maps/site.tif', stripes([0, 1]), metres=10)
    places = ((52, 58, 'crop'), (207, 103, 'crop'), (401, 509, 'crop'), (108, 402, 'water'), (555, 555, 'water'))
    points = [in_degrees(shapely.Point(WEST + x, NORTH - y)) for x, y, _ in places]
    classes = [name for _, _, name in places]
    write_shapes(folder / 'points.gpkg', points, classes, DEGREES)
    rows = [f'{point.x:.8f},{point.y:.8f},{name}\n' for point, name in zip(points, classes, strict=True)]
    (folder / 'points.csv').write_text(''.join(['longitude,latitude,class\n', *rows]))


def feet_and_mercator(folder):
    pixels = roofs((8, 8, 20), (40, 40, 4))
    write_raster(folder / 'feet.tif', pixels, crs='EPSG:2263', transform=Affine(1, 0, 1e6, 0, -1, 2e5))
    write_raster(folder / 'mercator.tif', pixels, crs='EPSG:3857', transform=Affine(1, 0, 1e6, 0, -1, 8_399_770))
    write_red_model(folder / 'red.pth')


def palette_photo(folder):
    picture = Image.fromarray((roofs((8, 8, 16))[0] < 128).astype('uint8'))
    picture.putpalette([200, 60, 60, 60, 60, 60])
    picture.save(folder / 'photo.png')
    write_red_model(folder / 'red.pth')


def onnx_in_batches(folder):
    write_raster(folder / 'ortho.tif', np.tile(noise(), (1, 3, 4))[:, :170, :230])
    write_raster(folder / 'mask.tif', stripes([0, 1], side=230)[:170])
