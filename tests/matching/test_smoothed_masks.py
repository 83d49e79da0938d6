"""Masks that were resized with smoothing, and crisp ones that look like them."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ..helpers import blocky_labels, painted
from .cases import write_picture

LABELS = blocky_labels(64, 64, block=16)


@pytest.mark.parametrize('method', ['BILINEAR', 'BICUBIC', 'LANCZOS'])
@pytest.mark.parametrize('side', [40, 150])
def test_a_smoothed_colour_mask(desk, method, side):
    colours = np.array([(0, 0, 255), (0, 255, 0), (255, 255, 255)], np.uint8)
    Image.fromarray(colours[LABELS]).resize((side, side), Image.Resampling[method]).save('mask.png')
    expected = np.array(Image.fromarray(LABELS).resize((side, side), Image.Resampling.NEAREST))
    write_picture(Path('photo.png'), painted(expected))
    desk.prepare('--images photo.png --labels mask.png')
    assert desk.manifest['palette'] == colours.tolist() and np.mean(desk.labels() == expected) > 0.97


@pytest.mark.parametrize('method', ['BILINEAR', 'BICUBIC', 'LANCZOS'])
@pytest.mark.parametrize('side', [64, 400])
@pytest.mark.parametrize('colours', [[0, 128, 255], [(0, 0, 0), (128, 0, 0), (255, 0, 0)]])
def test_a_blend_of_two_classes_is_not_the_class_between_them(desk, method, side, colours):
    rows, columns = np.mgrid[:256, :256]
    labels = np.uint8((np.hypot(rows - 60, columns - 60) < 50) + 2 * (np.hypot(rows - 190, columns - 190) < 55))
    Image.fromarray(np.array(colours, 'uint8')[labels]).resize((side, side), Image.Resampling[method]).save('mask.png')
    expected = np.array(Image.fromarray(labels).resize((side, side), Image.Resampling.NEAREST))
    write_picture(Path('photo.png'), painted(expected))
    found = desk.prepare('--images photo.png --labels mask.png').labels()
    assert np.mean(found == expected) > 0.99 and not (found[side // 2 :] == 1).any()


def test_a_smoothed_thin_line_is_not_the_class_nearest_to_its_blend(desk):
    colours, labels = np.array([(132, 41, 246), (155, 155, 155), (226, 169, 41)], 'uint8'), np.zeros((256, 256), int)
    labels[:64, :128], labels[:64, 128:], labels[128:, 101:105], labels[128:, 151:157] = 1, 2, 2, 2
    Image.fromarray(colours[labels]).resize((64, 64), Image.Resampling.BILINEAR).save('mask.png')
    write_picture(Path('photo.png'))
    found = desk.prepare('--images photo.png --labels mask.png').labels()
    assert desk.manifest['palette'] == colours.tolist()
    assert set(np.unique(found[24:])) == {0, 2} and (found[36:, 25] == 2).all()


@pytest.mark.parametrize(
    'colours', [[40, 80, 160, 220], [(132, 41, 246), (60, 16, 152), (110, 193, 228), (254, 221, 58)]]
)
def test_adjacent_thin_classes_on_one_background_are_not_taken_for_smoothing(desk, colours):
    labels = np.zeros((64, 64), int)
    labels[20:23] = [[2], [1], [3]]
    write_picture(Path('photo.png'))
    Image.fromarray(np.array(colours, 'uint8')[labels]).save('mask.png')
    assert len(desk.prepare('--images photo.png --labels mask.png').manifest['classes']) == 4


def test_the_class_file_gives_the_colour_of_smoothed_lines(desk):
    rows, columns = np.mgrid[:256, :256]
    is_road = np.abs(rows - 0.7 * columns - 30) < 4
    colours = np.array([(132, 41, 246), (110, 193, 228)], 'uint8')
    Image.fromarray(colours[is_road.astype(int)]).resize((64, 64), Image.Resampling.BILINEAR).save('mask.png')
    write_picture(Path('photo.png'))
    assert '--classes' in desk.error('prepare folder --images photo.png --labels mask.png --out data')
    Path('classes.csv').write_text('name,colour\nland,#8429F6\nroad,#6EC1E4\n')
    desk.prepare('--images photo.png --labels mask.png --classes classes.csv')
    assert desk.labels().sum() == pytest.approx(is_road.sum() / 16, rel=0.05)


def test_thin_classes_are_not_taken_for_smoothing(desk):
    mask = np.where(LABELS > 0, 200, 0).astype('uint8')
    mask[5], mask[:, 40], mask[50, 3:20] = 60, 120, 160
    write_picture(Path('mask.png'), mask)
    write_picture(Path('photo.png'))
    assert len(desk.prepare('--images photo.png --labels mask.png').manifest['classes']) == 5


def test_smoothed_paints_on_transparency_and_smoothed_lines(desk):
    write_picture(Path('photo.png'))
    paints, lines = np.zeros((256, 256, 4), 'uint8'), np.zeros((256, 256), 'uint8')
    paints[40:200, 30:129], paints[40:200, 129:230], lines[:, 101:107] = (255, 0, 0, 255), (0, 0, 255, 255), 255
    lines[203:209] = 255
    for pixels, count, painted_pixels in ((paints, 3, 2000), (lines, 2, 190)):
        Image.fromarray(pixels).resize((64, 64), Image.Resampling.BILINEAR).save('mask.png')
        assert len(desk.prepare('--images photo.png --labels mask.png').manifest['classes']) == count
        assert np.count_nonzero(desk.labels()) == pytest.approx(painted_pixels, rel=0.03)
