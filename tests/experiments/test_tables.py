"""The tables that go into a paper: what is bold, that the formats agree, and that the LaTeX compiles and fits."""

import re
import shutil
import subprocess
import unicodedata
from decimal import Decimal
from html import unescape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmrs.common.errors import logger
from mmrs.datasets.facts import BENCHMARKS
from mmrs.experiments.compare.costs import Costs
from mmrs.experiments.compare.report import build_main_table, cost_columns
from mmrs.experiments.compare.significance import MeanStd
from mmrs.experiments.compare.tables import Column, Document, Sheet, as_html, as_latex, as_markdown
from mmrs.experiments.reproduce.results import _add_quoted_rows
from mmrs.experiments.reproduce.tables_file import Row, Table
from mmrs.visualization import latex

needs_latex = pytest.mark.skipif(
    not (shutil.which('pdflatex') and shutil.which('pdftotext')), reason='needs pdflatex and pdftotext'
)
ARTICLE_RIGHT_EDGE = 478.5  # of the text in the article class, in PDF points


def compile_latex(folder, source, preamble=None):
    """Compile ``source`` alone, or input it in an article with ``preamble``. Return the log."""
    (folder / 'table.tex').write_text(source, encoding='utf-8')
    article = rf'\documentclass{{article}}{preamble}\begin{{document}}\input{{table}}\end{{document}}'
    (folder / 'main.tex').write_text(source if preamble is None else article, encoding='utf-8')
    argv = ['pdflatex', '-interaction=nonstopmode', '-halt-on-error', '-no-shell-escape', 'main.tex']
    result = subprocess.run(argv, cwd=folder, capture_output=True, text=True, errors='replace')
    assert result.returncode == 0, result.stdout[-2000:]
    return (folder / 'main.log').read_text(errors='replace')


def read_pdf(path, flag='-layout'):
    text = subprocess.run(['pdftotext', flag, path, '-'], capture_output=True, check=True).stdout.decode()
    return unicodedata.normalize('NFC', text)


def scores_document(names, classes, sd=None):
    def column(title):
        return Column(title, [MeanStd(50.0 + row, sd) for row in range(len(names))], best=max)

    main = build_main_table(names, list(map(column, classes)), list(map(column, ('mIoU', 'mF1', 'OA'))), 'IoU')
    return Document('A title', names, [], ['A caveat.'], ['A note.'], main)


def parse_markdown(text):
    rows = [line[2:-2].split(' | ') for line in text.splitlines() if line.startswith('| ')]
    return [[(cell.strip('*'), cell.startswith('**')) for cell in row] for row in rows]


def parse_html(text):
    rows = [re.findall('<t[dh]>(<b>)?(.*?)(?:</b>)?</t[dh]>', row) for row in re.findall('<tr>.*?</tr>', text)]
    return [[(unescape(cell), bool(bold)) for bold, cell in row] for row in rows]


def parse_latex(text):
    def parse(cell):
        plain = re.sub(r'\\(?:textbf|rotatebox\{90\})\{(.*)\}', r'\1', cell)
        for code, character in ((r'$\pm$', '±'), ('$-$', '-'), ('--', '-'), (r'\_', '_')):
            plain = plain.replace(code, character)
        return plain, cell.startswith(r'\textbf')

    return [list(map(parse, line[:-3].split(' & '))) for line in text.splitlines() if line.endswith(r' \\')]


close_numbers = st.integers(49_990, 50_015).map(lambda thousandths: thousandths / 1000)
cells = st.none() | close_numbers | st.builds(MeanStd, close_numbers, st.none() | st.floats(0, 9)) | st.just('50.01')


@given(column=st.lists(cells, min_size=1, max_size=6), best=st.sampled_from([max, min]))
@settings(max_examples=100)
def test_the_best_printed_number_is_bold_in_every_format(column, best):
    names = [f'row{index}' for index in range(len(column))]
    document = Document('t', names, [Sheet('s', [Column('c', column, best=best), Column('plain', column)])])
    table = parse_markdown(as_markdown(document))
    assert table == parse_html(as_html(document)) == parse_latex(as_latex(document))
    printed = {
        row[0][0]: Decimal(row[1][0].split()[0])
        for row, cell in zip(table[1:], column, strict=True)
        if not isinstance(cell, str | None)
    }
    winners = {name for name, number in printed.items() if len(printed) > 1 and number == best(printed.values())}
    assert {row[0][0] for row in table if row[1][1]} == winners
    assert not any(row[0][1] or row[2][1] for row in table)


def test_quoted_figures_are_marked_and_do_not_compete():
    rows = (
        Row('ran', {'road': 90.0, 'mIoU': 90.5}),
        Row('ours'),
        Row('waiting', {'mIoU': 99.0}),
        Row('failed'),
        Row('theirs', {'road': 0, 'parameters': 1.234}, quoted_only=True),
    )
    table = Table('1', 'title', 'config', 'dataset', False, 256, ('road', 'mIoU', 'parameters'), rows)
    road, miou = (
        Column(key, [MeanStd(1.0, None), MeanStd(2.0, 0.5), None, None, None], best=max) for key in table.columns[:2]
    )
    main = build_main_table([row.name for row in rows], [road], [miou], 'IoU')
    document = Document('t', [], [], main_table=_add_quoted_rows(main, table, ['entry', 'entry', None, None, None]))
    assert [line for line in as_markdown(document).splitlines() if line.startswith('| ')] == [
        '| Method | road | mIoU |',
        '| ran | 1.00 | 1.00 |',
        '| ours | **2.00 ± 0.50** | **2.00 ± 0.50** |',
        '| failed | - | - |',
        '| ran (quoted) | 90.0 | 90.5 |',
        '| waiting (quoted) | - | 99.0 |',
        '| theirs (quoted) | 0.0 | - |',
    ]
    assert parse_latex(as_latex(document)) == parse_html(as_html(document)) == parse_markdown(as_markdown(document))
    assert '\\midrule\nran (quoted)' in as_latex(document)


def test_the_lowest_cost_is_best_but_only_for_equal_windows():
    def bold(window):
        costs = [Costs([64, 64], 2e6, 1e9, 0, 0.1, 9e6), Costs([window] * 2, 1e6, 2e9, 0, None, 8e6), None]
        return {column.title: column.find_best() for column in cost_columns(costs) if column.find_best()}

    assert bold(64) == {'parameters (M)': [1], 'GFLOP': [0], 'memory (MB)': [1]}
    assert bold(128) == {'parameters (M)': [1]}


@needs_latex
@pytest.mark.parametrize(('count', 'sd'), [(16, None), (16, 0.25), (60, None)])
def test_many_classes_fit_the_page_and_can_be_read(tmp_path, count, sd):
    classes = BENCHMARKS['isaid'].classes if count == 16 else [f'class {index}' for index in range(count)]
    source = as_latex(scores_document(['DeepLabv3+', 'SCSM (HRNet-W32)'], classes, sd))
    assert 'Overfull' not in compile_latex(tmp_path, source, r'\usepackage{graphicx}')
    boxes = re.findall(r'yMin="(.*?)" xMax="(.*?)" yMax="(.*?)">(5[01]\.00)<', read_pdf(tmp_path / 'main.pdf', '-bbox'))
    assert len(boxes) == 2 * (count + 3) and max(float(box[1]) for box in boxes) < ARTICLE_RIGHT_EDGE
    assert min(float(bottom) - float(top) for top, _, bottom, _ in boxes) > 4  # half of the full size is 4.4
    assert source.count(r'\textbf{51.00}') == count + 3 and r'\textbf{50.00}' not in source


@needs_latex
def test_the_file_compiles_alone_with_its_notes_and_is_input_without_them(tmp_path):
    source = as_latex(scores_document(['one', 'two'], BENCHMARKS['isaid'].classes, 0.25))
    assert 'Overfull' not in compile_latex(tmp_path, source)
    assert all(text in read_pdf(tmp_path / 'main.pdf') for text in ('A title', 'A caveat.', 'A note.', '51.00'))
    compile_latex(tmp_path, source, '')  # with no package, as the first tables were used
    assert 'two' in read_pdf(tmp_path / 'main.pdf') and 'A note' not in read_pdf(tmp_path / 'main.pdf')


@needs_latex
def test_names_are_printed_as_they_are(tmp_path):
    names = ['[a] b', '*star', 'R&D 5% #1', '{x}\\input', 'a--b', 'a<b>|"c"', 'Gebäude', 'cafe\u0301', 'λ=1', '建 x']
    compile_latex(tmp_path, as_latex(scores_document(names, ['road'])))
    printed = [
        line.split('  ')[0].replace(' ', '') for line in map(str.strip, read_pdf(tmp_path / 'main.pdf').split('\n'))
    ]
    expected = [*names[:7], 'café', 'λ=1', '[U+5EFA] x']
    assert [name for name in expected if name.replace(' ', '') not in printed] == []


@needs_latex
@pytest.mark.slow
@given(
    names=st.lists(st.text('_&%#~^\\{}[]*$`\'"-, \n\0aéąλ建\u0301😀', max_size=8) | st.text(max_size=8), max_size=30)
)
@settings(max_examples=12)
def test_any_names_compile_and_stay_in_their_rows(tmp_path_factory, names):
    folder, names = tmp_path_factory.mktemp('latex'), [*names, 'last']
    document = scores_document(names, names[:3])
    document.title, document.notes = names[0], names
    assert 'Missing character' not in compile_latex(folder, as_latex(document), r'\usepackage{booktabs,graphicx}')
    lines = read_pdf(folder / 'main.pdf', '-raw').splitlines()
    for row in range(len(names)):
        assert sum(line.count(f'{50 + row}.00') == len(document.main_table.columns) for line in lines) == 1


@needs_latex
@pytest.mark.slow
def test_every_character_of_european_scripts_compiles(tmp_path):
    """Each is tried with the default font encoding, unless it is known to need T1."""
    characters = [chr(code) for code in (*range(0x20, 0x500), *range(0x1E00, 0x2300))]
    plain = [each for each in characters if 'fontencoding' not in latex.document([latex.escape(each)])]
    for chosen in (plain, characters):
        assert 'Missing character' not in compile_latex(tmp_path, latex.document([latex.note(' '.join(chosen))]))


def test_characters_that_pdflatex_lacks_are_warned_of(monkeypatch):
    warnings = []
    monkeypatch.setattr(logger, 'warning', warnings.append)
    for text in ('Gebäude, łąka, λ ≥ 1\n', 'вода'):
        latex.warn_of_missing_characters(text, 'table.tex')
    assert len(warnings) == 1 and 'а, в, д, о in table.tex' in warnings[0]
