"""Words such as ann, gt and val mark a role or a split only where they are not part of another name."""

from pathlib import Path

import pytest

from mmrs.sources.discovery import list_files, pair_by_name, separate_masks

from ..helpers import blocky_labels, painted, write_raster


def listed(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return list_files([root], '--images')


def find_masks(root, names):
    files = listed(root, names)
    images, masks = separate_masks(files, files)
    assert len(images) + len(masks) == len(names)
    return {file.path.relative_to(root).as_posix() for file in masks}


TOWNS = [
    'annecy',
    'Annaba',
    'ann_arbor',
    'Ann Arbor',
    'gtown',
    'Maskat',
    'damask',
    'labelle',
    'unlabelled',
    'Struthers',
]


@pytest.mark.parametrize('town', TOWNS)
def test_a_town_is_no_folder_of_masks(tmp_path, town):
    images = [f'{town}/1.tif', 'lyon/1.tif']
    assert find_masks(tmp_path / 'alone', images) == set()
    assert find_masks(tmp_path / 'files', [f'{town}_1.tif', 'lyon_1.tif']) == set()
    for number, form in enumerate(['{}/masks/1.png', '{}/1_mask.png', '{}/1_truth.png']):
        masks = {form.format(town), form.format('lyon')}
        assert find_masks(tmp_path / str(number), [*images, *masks]) == masks


@pytest.mark.parametrize(
    'folder',
    ['ann', 'ann_dir', 'Annotations', 'gt', 'gts', 'gtFine', 'GT_2020', 'gt_buildings', 'masks_png', 'labelIds',
     'labels_roads', 'ground_truth', 'SegmentationClass', 'train_masks', 'roadmasks', 'labelled'],
)  # fmt: skip
def test_folders_of_masks_are_found(tmp_path, folder):
    assert find_masks(tmp_path, ['images/1.tif', f'{folder}/1.png']) == {f'{folder}/1.png'}


@pytest.mark.parametrize('name', ['a1_mask', 'gt_a1', 'a1mask', 'a1_roadmask', 'a1GroundTruth', 'a1_labelIds'])
def test_masks_beside_their_images_are_found(tmp_path, name):
    assert find_masks(tmp_path, ['a1.tif', f'{name}.png']) == {f'{name}.png'}


@pytest.mark.parametrize(
    ('folders', 'splits'),
    [
        (['lyon', 'val_gardena'], [None, None]),
        (['lyon', 'train_station', 'valencia'], [None, None, None]),
        (['train/val-de-marne', 'val/lyon'], ['train', 'val']),
        (['train_potsdam', 'val_vaihingen'], ['train', 'val']),
        (['lyon', 'val_images'], [None, 'val']),
    ],
)
def test_a_place_is_no_split(tmp_path, folders, splits):
    assert [file.split for file in listed(tmp_path, [f'{folder}/1.tif' for folder in folders])] == splits


def test_places_that_start_like_a_role_pair_with_their_own_masks(tmp_path):
    names = ['ann_arbor/1.tif', 'gt_yarmouth/1.tif']
    pairs = pair_by_name(listed(tmp_path / 'images', names), listed(tmp_path / 'masks', names))
    assert [(image.folders, mask.folders) for image, mask in pairs.items()] == [
        (Path(name).parts[:1],) * 2 for name in names
    ]


def test_both_towns_are_prepared(bench):
    for seed, town in enumerate(('annecy', 'lyon')):
        labels = blocky_labels(32, 32, seed=seed)
        write_raster(f'survey/{town}/{seed}.png', painted(labels))
        write_raster(f'survey/{town}/{seed}_mask.png', labels)
    bench.prepare('--images survey --labels survey --val-fraction 0')
    assert bench.ids == {'train': ['0', '1']}
