"""The figures' files, the places that they show, and what a second call does to them."""

import io
import json
import re
import shlex
import shutil
import subprocess
from html import unescape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from PIL import Image

from mmrs.cli import build_parser, main
from mmrs.common.device.compute import choose_compute
from mmrs.common.errors import InputError, logger
from mmrs.datasets.manifest import Manifest
from mmrs.datasets.scene import Scene
from mmrs.evaluation.prediction_files import write_previews
from mmrs.experiments.compare.comparison import compare
from mmrs.experiments.compare.disagreement import Disagreement, find_catalog, find_disagreements
from mmrs.experiments.compare.figures import FIGURE_FILES, Figures
from mmrs.experiments.compare.outputs import write_outputs
from mmrs.experiments.compare.runs import find_entries
from mmrs.experiments.compare.tables import Column, Document, Sheet
from mmrs.experiments.places import Place, PlaceChoice
from mmrs.experiments.reproduce import jobs
from mmrs.visualization.grids import Panel, draw_label_grid
from mmrs.visualization.pictures import render_for_print, resize_labels

from ..helpers import ROOT, read_raster

PLACES = '--at s2 100 420 --window 90', '--at s1 130 350 --window 700'


@pytest.fixture(scope='module')
def compared(evaluated, tmp_path_factory):
    out = tmp_path_factory.mktemp('compared')
    runs = str(evaluated / 'right'), f'$a_b$={evaluated / "wrong"}'
    assert main(['compare', *runs, '--out', str(out), *' '.join(PLACES).split()]) == 0
    return out


def test_the_files_are_fit_for_print(compared):
    folder = compared / 'comparison-figures'
    assert {path.name for path in folder.glob('[!.]*')} == {*FIGURE_FILES, 'table.tex'}
    for path in folder.glob('*.pdf'):
        assert b'/FontFile2' in path.read_bytes() and b'/Type3' not in path.read_bytes()
        with Image.open(path.with_suffix('.png')) as picture:
            assert picture.width > 2000 and picture.info['dpi'] == pytest.approx((300, 300), abs=0.1)
    assert (folder / 'table.tex').read_text().count(r'\begin{tabular}') == 1
    assert re.findall('<code>(.*?)</code>', unescape((compared / 'comparison.html').read_text('utf-8'))) == [*PLACES]


@pytest.mark.skipif(not shutil.which('pdfimages'), reason='needs poppler')
def test_the_pdf_has_its_text_as_text_and_the_labels_pixel_for_pixel(compared, evaluated, tmp_path):
    pdf, manifest = compared / 'comparison-figures/predictions.pdf', Manifest.load(evaluated / 'data')
    words = subprocess.run(['pdftotext', pdf, '-'], capture_output=True, text=True, check=True).stdout.split()
    assert {'image', 'labels', 'right', '$a_b$', 's1', 's2', *manifest.classes} <= set(words)
    subprocess.run(['pdfimages', '-png', pdf, tmp_path / 'panel'], check=True)
    panels = [np.array(Image.open(path).convert('RGB')) for path in sorted(tmp_path.iterdir())]
    assert [panel.shape[:2] for panel in panels] == [(90, 90)] * 4 + [(260, 700)] * 4
    for panel, source in zip(panels[1:4], ('masks/val', 'right_maps', 'wrong_maps'), strict=True):
        labels = read_raster(evaluated / source / 's2.png')[55:145, 375:465]
        assert (panel[::-1] == np.array(manifest.palette)[labels]).all()  # matplotlib stores the bottom row first
    subprocess.run(['pdftoppm', '-r', '50', '-singlefile', pdf, tmp_path / 'page'], check=True)
    with Image.open(tmp_path / 'page.ppm') as page, Image.open(pdf.with_suffix('.png')) as png:
        assert np.median(np.abs(np.array(page, int) - png.convert('RGB').resize(page.size)).max(2)) < 8


@pytest.mark.parametrize('side', [37, 1500])
def test_labels_are_not_smoothed_in_the_png(side):
    stripes = np.where(np.indices((side, side)).sum(0)[..., None] % 3, (255, 0, 0), (0, 255, 0)).astype(np.uint8)
    figure = draw_label_grid([('scene', [Panel('labels', stripes, is_labels=True)])], {'a': (0, 0, 0)})
    pixels = np.array(Image.open(io.BytesIO(render_for_print(figure)['.png'])).convert('RGB'))
    assert set(map(tuple, pixels[150:450, 150:450].reshape(-1, 3).tolist())) == {(255, 0, 0), (0, 255, 0)}


def test_many_long_names_stay_on_the_page_and_apart():
    picture = np.zeros((4, 4, 3), np.uint8)
    panels = [Panel(f'DeepLabv3+ WIDE_{"name" * index}.{index}', picture) for index in range(0, 33, 3)]
    legend = {f'ground_track_field {index}': (index, 0, 0) for index in range(16)}
    figure = draw_label_grid([('impervious_surface', panels), ('x' * 99, panels)], legend)
    figure.draw_without_rendering()
    texts = [*figure.texts, *figure.legends[0].findobj(Text)]
    boxes = [each.get_window_extent() for each in (*figure.axes, *(text for text in texts if text.get_text()))]
    assert figure.get_figwidth() <= 7 + 1e-9 and len(boxes) == 2 * 22 + 2 + 16
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@given(
    name=st.sampled_from(['a', "it's a.b", '-a']),
    size=st.tuples(st.integers(1, 3000), st.integers(1, 3000)),
    side=st.none() | st.integers(1, 4000),
    data=st.data(),
)
def test_a_printed_place_gives_the_same_window_again(name, size, side, data):
    scene = Scene(name, Path(), *size, 2)
    row, column = (data.draw(st.integers(0, length - 1)) for length in size)
    crop = Disagreement.around(scene, row, column, side)
    (top, bottom), (left, right) = crop.window.toranges()
    assert 0 <= top <= row < bottom <= size[0] and 0 <= left <= column < right <= size[1]
    args = build_parser().parse_args(['compare', 'run', '--out', 'out', *shlex.split(crop.place.flags)])
    (place,) = PlaceChoice.from_flags(args.at, args.window).places
    assert Disagreement.around(place.find_scene([scene]), place.row, place.column, place.side).window == crop.window


def crops_of(folders, choice):
    comparison = compare(find_entries(list(map(str, folders))))
    return find_disagreements(comparison, find_catalog(comparison), choose_compute('cpu'), choice)


def test_a_window_alone_sizes_the_automatic_places(evaluated):
    crop = crops_of([evaluated / 'right', evaluated / 'wrong'], PlaceChoice.from_flags([], [33]))[0]
    assert (crop.scene.id, crop.size, crop.disputed_fraction) == ('s2', (33, 33), 1)


def test_a_single_run_is_shown_where_it_is_most_wrong(evaluated):
    crops = crops_of([evaluated / 'wrong'], PlaceChoice())
    assert [crop.scene.id for crop in crops] == ['s2', 's1'] and crops[0].place == Place('s2', 128, 528, 256)


def test_a_prediction_that_was_saved_smaller_is_aligned_and_marked(evaluated, tmp_path):
    shutil.copytree(evaluated / 'right', tmp_path / 'half')
    labels, previews = {name: read_raster(evaluated / f'masks/val/{name}.png') for name in ('s1', 's2')}, {}
    for name in labels:
        Image.fromarray(resize_labels(labels[name], (130, 350))).save(buffer := io.BytesIO(), 'png')
        previews[name] = buffer.getvalue()
    write_previews(tmp_path / 'half', previews, evaluated / 'data')
    (crop,) = crops_of([evaluated / 'right', tmp_path / 'half'], PlaceChoice((Place('val/s1.tif', 101, 333, 100),)))
    assert crop.reduced == ['half'] and (crop.predictions['half'] == labels['s1'][51:151, 283:383]).all()


@pytest.mark.parametrize(
    ('flags', 'message'),
    [
        ('--at s0 1 1', 'not one of the scenes that are scored. Give one such as: s2, s1'),
        ('--at s1 260 0', 'is outside scene s1, which has 260 rows and 700 columns'),
        ('--at 5 5 s1', 'Give a scene, and then the row and the column'),
        ('--at s1 1 1 --window 8 --window 9', 'once for each --at'),
    ],
)
def test_a_wrong_place_is_explained(cli, evaluated, tmp_path, flags, message):
    assert message in cli.fails('compare', evaluated / 'right', '--out', tmp_path / 'out', *flags.split())
    assert not (tmp_path / 'out').exists()


@pytest.mark.slow
def test_reproduce_writes_what_a_paper_needs(cli, tiny, tmp_path, monkeypatch):
    def run_in_process(argv, **_):
        status = main(argv[len(jobs.MMRS) :])
        return SimpleNamespace(poll=lambda: status, wait=lambda: status)

    monkeypatch.setattr(jobs, 'subprocess', SimpleNamespace(Popen=run_in_process, DEVNULL=None))
    rows = [
        {'name': 'Ours'},
        {'name': 'Wide', 'set': ['model.decode_head.channels=32']},
        {'name': 'Theirs', 'quoted_only': True, 'quoted': {'mIoU': 99.9}},
    ]
    (tmp_path / 'mine.yaml').write_text(json.dumps({'tables': [{'config': str(tiny.config), 'rows': rows}]}))
    out = tmp_path / 'out'
    argv = 'reproduce', tmp_path / 'mine.yaml', '--out', out, '--max-iters', 2, '--no-costs'
    assert 'not one of the scenes that are scored' in cli.fails(*argv, '--at', 'train0', 5, 5) and not out.exists()
    nano = 'reproduce', 'scsm', '--nano', '--data-root', tiny.data, '--out', out, '--at', 'val0', 70, 0, '--table'
    assert 'is outside scene val0' in cli.fails(*nano, 6) and 'shows no predictions' in cli.fails(*nano, 7)

    cli(*argv, '--at', 'val2', 20, 45, '--window', 30)
    (page,) = out.glob('*.html')
    folder = out / f'{page.stem}-figures'
    assert re.findall('<code>(.*?)</code>', page.read_text('utf-8')) == ['--at val2 20 45 --window 30']
    assert page.with_suffix('.bib').read_bytes() == (ROOT / 'configs/papers.bib').read_bytes()
    table = (folder / 'table.tex').read_text('utf-8')
    assert r'Theirs (quoted) & -- & -- & -- & 99.9 & -- & -- \\' in table and table.count(r'\textbf{') >= 2 + 6

    chosen = (folder / 'predictions.pdf').read_bytes()
    cli(*argv)
    assert (folder / 'predictions.pdf').read_bytes() != chosen
    (folder / 'table.tex').write_text('edited')
    assert 'mmrs did not write what is there now' in cli.fails(*argv)
    (folder / 'table.tex').rename(folder / 'my-table.tex')
    cli(*argv)
    assert (folder / 'table.tex').read_text('utf-8') == table and (folder / 'my-table.tex').read_text() == 'edited'


def write(folder, files, **options):
    document = Document('title', ['a'], [Sheet('sheet', [Column('column', [1.0])])])
    write_outputs(folder / 'x', document, {}, Figures([], files), **options)
    return {path.name: path.read_bytes() for path in folder.glob('x-figures/[!.]*') if path.name != 'table.tex'}


def test_a_second_call_removes_only_its_own_stale_figures(tmp_path, monkeypatch):
    warnings = []
    monkeypatch.setattr(logger, 'warning', warnings.append)
    write(tmp_path, dict.fromkeys(FIGURE_FILES, b'old'))
    mine = {'predictions.pdf': b'edited', 'notes.pdf': b'mine'}
    for name, content in mine.items():
        (tmp_path / 'x-figures' / name).write_bytes(content)
    assert write(tmp_path, {'class-distribution.png': b'new'}) == {**mine, 'class-distribution.png': b'new'}
    assert len(warnings) == 1 and 'predictions.pdf is not from this comparison' in warnings[0]


@pytest.mark.parametrize('name', ['x-figures/predictions.pdf', 'x-figures/table.tex', 'x.bib'])
def test_a_users_file_is_replaced_only_if_they_ask(tmp_path, name):
    files, options = {'predictions.pdf': b'new'}, {'bibliography': b'new'}
    write(tmp_path, {'predictions.pdf': b'old'}, bibliography=b'old')
    (tmp_path / name).write_bytes(b'edited')
    for overwrite, ending in ((None, r'again\.$'), (False, r'pass --overwrite\.$')):
        with pytest.raises(InputError, match=ending):
            write(tmp_path, files, overwrite=overwrite, **options)
    assert (tmp_path / name).read_bytes() == b'edited'
    assert write(tmp_path, files, overwrite=True, **options) == files and (tmp_path / name).read_bytes() != b'edited'


def test_figures_are_still_ours_after_an_interrupted_call(tmp_path, monkeypatch):
    write(tmp_path, dict.fromkeys(FIGURE_FILES, b'first'))
    write_bytes = Path.write_bytes

    def fill_the_disk(path, content):
        if 'scores-by-scene' in path.name:
            raise OSError('No space left on device')
        return write_bytes(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match='No space'):
        patch.setattr(Path, 'write_bytes', fill_the_disk)
        write(tmp_path, dict.fromkeys(FIGURE_FILES, b'second'))
    assert write(tmp_path, {'predictions.pdf': b'third'}) == {'predictions.pdf': b'third'}
