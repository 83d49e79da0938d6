"""Synthetic miniatures of the official downloads, with their irrelevant files and off-palette tiles.

A download is a tree of dicts, in which a name that ends in .zip is an archive.
"""

import io
import zipfile

import numpy as np
from rasterio.io import MemoryFile

from mmrs.datasets.facts import ISAID, POTSDAM

from ..helpers import blocky_labels

SIZE = (24, 40)
WORLD_FILE = b'0.05\n0\n0\n-0.05\n366976.525\n5808562.575\n'


def encode_raster(pixels, driver='GTiff'):
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    with MemoryFile() as memory:
        with memory.open(driver, pixels.shape[2], pixels.shape[1], len(pixels), dtype=pixels.dtype) as raster:
            raster.write(pixels)
        return memory.read()


def image_of(scene):
    """Return a scene's R, G, B and IR bands. Part of IR is 0, which looks transparent since GDAL tags it as alpha."""
    pixels = np.random.default_rng(list(scene.encode())).integers(1, 255, (4, *SIZE), np.uint8)
    pixels[3, :8] = 0
    return pixels


def labels_of(scene, num_classes=6, eroded=False):
    labels = blocky_labels(*SIZE, num_classes, seed=sum(scene.encode()), block=4)
    labels[:4, :4] = 4
    labels[:, -3:] = 255 if eroded else labels[:, -3:]
    return labels


def coloured(labels, facts=POTSDAM):
    colours = np.zeros((256, 3), np.uint8)
    colours[: len(facts.palette)] = facts.palette
    return colours[labels].transpose(2, 0, 1).copy()


def potsdam(participants=True):
    tiles = ('2_10', '4_12', '6_7', '2_13')

    def images(kind, bands):
        folder = {f'top_potsdam_{tile}_{kind}.tif': encode_raster(image_of(tile)[bands]) for tile in tiles}
        return folder | {f'top_potsdam_{tile}_{kind}.tfw': WORLD_FILE for tile in tiles}

    def labels(chosen, eroded, off_palette):
        files = {}
        for tile in chosen:
            colours = coloured(labels_of(tile, eroded=eroded))
            if off_palette and tile == '4_12':
                colours = np.where(colours > 0, 222, 9).astype(np.uint8)
            if off_palette and tile == '6_7':
                colours[0, :4, :4] = 252
            files[f'top_potsdam_{tile}_label{"_noBoundary" * eroded}.tif'] = encode_raster(colours)
        return files

    content = {
        '1_DSM.rar': b'Rar!',
        '1_DSM_normalisation.zip': {'dsm_potsdam_02_10_normalized_lastools.jpg': b'jpeg'},
        '2_Ortho_RGB.zip': {'2_Ortho_RGB': images('RGB', [0, 1, 2])},
        '3_Ortho_IRRG.zip': {'3_Ortho_IRRG': images('IRRG', [3, 0, 1])},
        '4_Ortho_RGBIR.zip': {'4_Ortho_RGBIR': images('RGBIR', [0, 1, 2, 3])},
        '5_Labels_all.zip': labels(tiles, False, True),
        '5_Labels_all_noBoundary.zip': labels(tiles, True, True),
        'assess_classification_reference_implementation.tgz': b'tgz',
        '__MACOSX': {'._2_Ortho_RGB.zip': b'fork'},
    }
    if participants:
        for name, eroded in (('5_Labels_for_participants', False), ('5_Labels_for_participants_no_Boundary', True)):
            content[f'{name}.zip'] = {name: labels(tiles[:3], eroded, False)}
    return {'Potsdam': content}


def vaihingen():
    def files(areas, content, suffix=''):
        return {f'top_mosaic_09cm_area{n}{suffix}.tif': encode_raster(content(f'area{n}')) for n in areas}

    def full(scene):
        return coloured(labels_of(scene))

    def eroded(scene):
        return coloured(labels_of(scene, eroded=True))

    name = 'ISPRS_semantic_labeling_Vaihingen'
    return {
        'Vaihingen': {
            f'{name}.zip': {
                'top': files((1, 11, 2), lambda scene: image_of(scene)[:3]),
                'gts_for_participants': files((1, 11), full),
                'dsm': {'dsm_09cm_matching_area1.tif': b'heights'},
            },
            f'{name}_ground_truth_COMPLETE.zip': files((1, 11, 2), full),
            f'{name}_ground_truth_eroded_COMPLETE.zip': files((1, 11, 2, 9), eroded, '_noBoundary'),
            f'{name}_ground_truth_eroded_for_participants.zip': files((1, 11), eroded, '_noBoundary'),
            'Ortho': {'top_mosaic_09cm_area1.tif': b'another product'},
            'ALS': {'strips.zip': b'not even a zip'},
        }
    }


def loveda():
    def domain(scene, labelled):
        folders = {'images_png': {f'{scene}.png': encode_raster(image_of(scene)[:3], 'PNG')}}
        mask = labels_of(scene, 7, eroded=True) + np.uint8(1)  # 255 wraps to 0, which is no data
        return folders | ({'masks_png': {f'{scene}.png': encode_raster(mask, 'PNG')}} if labelled else {})

    splits = {'Train': ('1366', '0'), 'Val': ('3514', '2522'), 'Test': ('5167', '4191')}
    return {
        f'{split}.zip': {split: {'Urban': domain(urban, split != 'Test'), 'Rural': domain(rural, split != 'Test')}}
        for split, (urban, rural) in splits.items()
    }


def isaid():
    def images(*scenes):
        return {'images': {f'{scene}.png': encode_raster(image_of(scene)[:3], 'PNG') for scene in scenes}}

    def masks(kind, *scenes):
        contents = {
            scene: coloured(labels_of(scene, 16), ISAID) if kind == 'color' else image_of('id')[:3] for scene in scenes
        }
        return {
            'images.zip': {
                'images': {
                    f'{scene}_instance_{kind}_RGB.png': encode_raster(pixels, 'PNG')
                    for scene, pixels in contents.items()
                }
            }
        }

    return {
        'train': {
            'images': {'part1.zip': images('P0000'), 'part2.zip': images('P0005')},
            'Semantic_masks': masks('color', 'P0000', 'P0002', 'P0005'),
            'Instance_masks': masks('id', 'P0000'),
        },
        'val': {'images': {'part1.zip': images('P0003')}, 'Semantic_masks': masks('color', 'P0003')},
        'test': {'images': {'part1.zip': images('P0006')}},
    }


def flatten(tree, unpack=None, prefix=''):
    """Yield each file's path and bytes. ``unpack`` extracts the archives 'here', or into a 'folder' of their name."""
    for name, content in tree.items():
        if isinstance(content, bytes):
            yield prefix + name, content
        elif not name.endswith('.zip'):
            yield from flatten(content, unpack, f'{prefix}{name}/')
        elif unpack:
            yield from flatten(content, unpack, prefix if unpack == 'here' else f'{prefix}{name[:-4]}/')
        else:
            yield prefix + name, zip_bytes(content)


def zip_bytes(tree, compression=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, 'w', compression) as archive:
        for name, content in flatten(tree):
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = ('outer zip', 'stored outer zip', 'inner zips', 'folder', 'here')


def lay_out(tree, form, folder):
    """Write a download into ``folder`` in one of ``FORMS``, and return the path to give to ``mmrs prepare``."""
    if form.endswith('outer zip'):
        files = [('download.zip', zip_bytes(tree, zipfile.ZIP_STORED if 'stored' in form else zipfile.ZIP_DEFLATED))]
    else:
        files = flatten(tree, None if form == 'inner zips' else form)
    for name, content in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / 'download.zip' if form.endswith('outer zip') else folder
