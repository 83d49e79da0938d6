import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from mmrs.evaluation.report import INDEPENDENCE_NOTE, display_name, quoted_rows

from ..helpers import blocky_labels, painted, write_raster
from ..prepare import downloads
from ..prepare.downloads import coloured, labels_of, lay_out


@pytest.fixture
def evaluate(cli, tmp_path):
    cli(
        'prepare',
        'potsdam',
        lay_out(downloads.potsdam(), 'inner zips', tmp_path / 'source'),
        '--out',
        tmp_path / 'data',
    )

    def evaluate(name, pixels, *flags, fails=False):
        write_raster(tmp_path / 'predictions' / name, pixels)
        printed = (cli.fails if fails else cli)(
            'evaluate', tmp_path / 'predictions', tmp_path / 'data', '--out', tmp_path / 'scores', *flags
        )
        return printed if fails else json.loads((tmp_path / 'scores/metrics.json').read_text())

    return evaluate


def test_all_isprs_protocols_come_from_one_pass(evaluate):
    labels = labels_of('2_13')
    prediction = np.where(labels == 5, 0, labels).astype(np.uint8)
    prediction[:, -3:] = (prediction[:, -3:] + 1) % 5  # wrong only where the eroded labels have none
    metrics = evaluate('2_13.png', prediction)
    paved, clutter = (np.sum(labels[:, :-3] == index) for index in (0, 5))
    iou = {name: table['mIoU'] for name, table in metrics['protocols'].items()}
    assert len(iou) == 6 and metrics['protocol'] == 'eroded_clutter_excluded' and metrics['partial']
    assert metrics['mIoU'] == pytest.approx(100 * (4 + paved / (paved + clutter)) / 5)
    assert metrics['OA'] == pytest.approx(100 * (1 - clutter / labels[:, :-3].size))
    assert iou['eroded_clutter_included'] == pytest.approx(metrics['mIoU'] * 5 / 6)
    assert iou['full_clutter_ignored'] < iou['eroded_clutter_ignored'] == 100

    assert quoted_rows(metrics) == []
    whole = {row[0].split(',')[0]: row[1] for row in quoted_rows({**metrics, 'partial': False})}
    assert (whole['SUD-Net'], whole['ST-UNet']) == ('eroded_clutter_excluded', 'full_clutter_ignored')


def test_other_tools_names_and_colours(evaluate):
    assert evaluate('top_potsdam_2_13_label.tif', coloured(labels_of('2_13')))['mIoU'] == 100
    assert '--overwrite' in evaluate('top_potsdam_2_13_label.tif', labels_of('2_13'), fails=True)


def test_classes_counted_from_one(evaluate):
    assert '--first-class 1' in evaluate('2_13.png', labels_of('2_13') + 1, fails=True)
    assert evaluate('2_13.png', labels_of('2_13') + 1, '--first-class', 1)['mIoU'] == 100
    too_high = evaluate('2_13.png', labels_of('2_13') + 2, '--first-class', 1, '--overwrite', fails=True)
    assert 'the classes are 1 to 6' in too_high and 'pass --first-class 1' not in too_high


def test_wrong_names_and_sizes(evaluate):
    assert 'Expected names such as 2_13.png' in evaluate('other.png', labels_of('2_13'), fails=True)
    assert '2_13.png is 40 x 10' in evaluate('2_13.png', labels_of('2_13')[:10], fails=True)


def test_the_report_is_self_contained_and_keeps_text_as_text(cli, tmp_path):
    labels, name = blocky_labels(20, 20), '<img src=x onerror=1>'
    for folder, pixels in (('images', painted(labels)), ('masks', labels)):
        write_raster(tmp_path / folder / f'{name}.png', pixels)
    (tmp_path / 'classes.json').write_text(json.dumps(['<script>alert(1)</script>', r'$\frac{$ [/bold]', 'a & b']))
    sources = ('--images', tmp_path / 'images', '--labels', tmp_path / 'masks', '--classes', tmp_path / 'classes.json')
    cli('prepare', 'folder', *sources, '--out', tmp_path / 'data')
    cli('evaluate', tmp_path / 'masks', tmp_path / 'data', '--split', 'train', '--out', tmp_path)
    page = (tmp_path / 'report.html').read_text()
    assert '<script' not in page and name not in page and '&lt;script&gt;' in page and 'training scenes' in page
    assert re.findall(r'(?:src|href)="(\w+:)', page) == ['data:'] * 5
    assert '1 scene, 400 pixels' in page


@pytest.mark.parametrize(
    ('dataset', 'root', 'expected'),
    [
        ('potsdam', Path('data/mine'), 'potsdam'),
        ('folder', Path('data/roofs'), 'roofs'),
        ('folder', Path('work_dirs/roofs/data'), 'roofs/data'),
        ('folder', None, 'a custom dataset'),
    ],
)
def test_a_users_dataset_is_named_after_its_folder(dataset, root, expected):
    assert display_name(dataset, root) == expected


def test_the_folders_name_is_shown_but_not_stored(cli, tiny, tmp_path):
    shutil.copytree(tiny.data, tmp_path / 'roofs')
    printed = cli('evaluate', tiny.data / 'ann_dir/val', tmp_path / 'roofs', '--out', tmp_path)
    assert 'Scores on roofs (val split), 3 scenes' in printed
    assert '<h1>Scores on roofs (val split)</h1>' in (tmp_path / 'report.html').read_text()
    assert json.loads((tmp_path / 'metrics.json').read_text())['dataset'] == 'folder'


def test_a_dataset_without_split_folders_is_named_after_its_own_folder(cli, tiny, tmp_path):
    for folder in ('img_dir', 'ann_dir'):
        shutil.copytree(tiny.data / folder / 'val', tmp_path / 'roofs' / folder)
    classes = 'test_dataloader.dataset.metainfo.classes=[a,b,c]'
    flags = '--data-root', tmp_path / 'roofs', '--work-dir', tmp_path / 'work', '--cfg-options', classes
    assert 'Scores on roofs (val split)' in cli('test', tiny.config, tiny.checkpoint, *flags)


@pytest.mark.parametrize(
    ('split', 'used_for_choices', 'caveat'),
    [('val', False, None), ('val', True, 'optimistic'), ('train', False, 'training scenes')],
)
def test_independent_scores_get_a_note_and_others_a_caveat(cli, tiny, tmp_path, split, used_for_choices, caveat):
    flags = '--split', split, '--cfg-options', f'test_evaluator.used_for_choices={used_for_choices}'
    printed = cli('test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path, *flags)
    page = (tmp_path / 'report.html').read_text()
    caveats = re.findall('<p class="caveat">(.*?)</p>', page)
    assert [caveat in text for text in caveats] == [True] * bool(caveat)
    assert (INDEPENDENCE_NOTE in page) == (INDEPENDENCE_NOTE in printed) == (caveat is None)
