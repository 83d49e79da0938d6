import csv
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mmrs.cli import main
from mmrs.common.device.compute import choose_compute
from mmrs.evaluation.report import INDEPENDENCE_NOTE
from mmrs.experiments.compare.comparison import compare
from mmrs.experiments.compare.costs import peak_cpu_bytes
from mmrs.experiments.compare.disagreement import find_catalog, find_disagreements
from mmrs.experiments.compare.runs import find_entries
from mmrs.experiments.compare.tables import Column, Document, Sheet, as_latex, as_markdown, csv_rows

from ..helpers import ROOT, read_raster

ODD_NAME = '+a_b & <i>50%</i> | $x$ \\ {é}'


def run(*argv):
    assert main([str(arg) for arg in argv]) == 0


@pytest.fixture(scope='module')
def trained(tiny, tmp_path_factory):
    """Scored runs: a and b are seeds of one recipe; fast has a higher learning rate, known only to its checkpoint."""
    folder = tmp_path_factory.mktemp('trained')
    for name, option in (('a', 'randomness.seed=0'), ('b', 'randomness.seed=1'), ('fast', 'randomness.seed=2')):
        target = tiny.config, '--work-dir', folder / name
        options = [option, 'train_cfg.val_begin=9', f'optim_wrapper.optimizer.lr={0.03 if name == "fast" else 0.01}']
        run('train', *target, '--max-iters', 4, '--cfg-options', *options)
        run('test', target[0], folder / name / 'iter_4.pth', *target[1:])
    return folder


def copy_with_edit(source, folder, edit):
    shutil.copytree(source, folder)
    metrics = json.loads((folder / 'metrics.json').read_bytes())
    edit(metrics)
    (folder / 'metrics.json').write_text(json.dumps(metrics))
    return folder


def read_comparison(folder):
    return json.loads((folder / 'comparison.json').read_bytes())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text(encoding='utf-8'))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ('src', 'href')]

    def handle_data(self, text):
        self.texts.append(text)


def test_seeds_of_one_recipe_are_one_row_with_its_costs(cli, trained, tmp_path):
    cli('compare', *(trained / name for name in ('a', 'fast', 'b')), '--out', tmp_path, '--reference', 'fast')
    seeds, fast = read_comparison(tmp_path)['rows']
    mious = [json.loads((trained / name / 'metrics.json').read_bytes())['mIoU'] for name in ('a', 'b', 'fast')]
    assert [each['seed'] for each in seeds['runs']] == [0, 1] and fast['lead'] is None
    assert seeds['mIoU'] == pytest.approx({'mean': np.mean(mious[:2]), 'sd': np.std(mious[:2], ddof=1)})
    assert seeds['lead']['points'] == pytest.approx(np.mean(mious[:2]) - mious[2])
    weights = torch.load(trained / 'a/iter_4.pth', weights_only=True)['state_dict']
    count = sum(value.numel() for name, value in weights.items() if name.endswith(('weight', 'bias')))
    costs = seeds['costs']
    assert costs['parameters'] == count and costs['memory'] > 4 * count and min(costs['seconds'], costs['flops']) > 0
    assert 'exists already' in cli.fails('compare', trained / 'a', '--out', tmp_path)


def test_two_copies_of_a_run_are_two_rows_with_no_difference(cli, trained, tmp_path):
    shutil.copytree(trained / 'a', tmp_path / 'copy')
    cli('compare', trained / 'a', tmp_path / 'copy', '--out', tmp_path, '--no-costs')
    (pair,) = read_comparison(tmp_path)['pairs']
    assert (pair['points'], pair['over_scenes'], pair['verdict']) == (0, [0, 0], 'within noise')
    assert 'not another seed' in cli.fails(
        'compare', f'x={trained / "a"}', f'x={tmp_path / "copy"}', '--out', tmp_path / 'x'
    )


def test_runs_that_the_first_release_scored(cli, tmp_path):
    """That release wrote no per-scene counts and no previews, so the pictures come from the checkpoints."""
    released = ROOT / 'tests/released/v1'
    old = [released / f'scored_{stack}' for stack in ('onedl', 'openmmlab')]
    assert 'earlier mmrs' in cli('compare', *old, '--out', tmp_path, '--data-root', released / 'data')
    by_scene = [json.loads((folder / 'metrics.json').read_bytes())['scenes'].values() for folder in old]
    means = [np.mean([scene['mIoU'] for scene in scenes]) for scenes in by_scene]
    assert read_comparison(tmp_path)['pairs'][0]['points'] == pytest.approx(means[0] - means[1])
    assert 'lead by scene' in (tmp_path / 'comparison.csv').read_text('utf-8-sig')
    assert all(row['costs'] for row in read_comparison(tmp_path)['rows'])
    assert any(text.startswith('scored_onedl: ') for text in Page(tmp_path / 'comparison.html').texts)


def test_a_runs_relative_data_root_does_not_name_the_dataset():
    entries = find_entries([str(ROOT / 'tests/released/v1/scored_onedl')])
    assert compare(entries).dataset_name == 'a custom dataset'
    assert compare(entries, data_root=ROOT / 'tests/released/v1/data').dataset_name == 'v1/data'


def test_the_csv_keeps_its_column_titles():
    columns = [Column(title, [1.0]) for title in ('difference', 'images/s', 'images/s, quoted')]
    document = Document('', ['a'], [Sheet('', columns), Sheet('', columns[:1], 'IoU ')])
    assert csv_rows(document)[0] == ('name', 'lead', 'images a second', 'images a second, quoted', 'IoU difference')


def test_a_run_whose_checkpoint_is_gone_keeps_its_costs(trained, cli, tmp_path):
    shutil.copytree(trained / 'a', tmp_path / 'a', ignore=shutil.ignore_patterns('*.pth'))
    cli('compare', tmp_path / 'a', '--out', tmp_path)
    assert read_comparison(tmp_path)['rows'][0]['costs']['parameters'] > 0


def test_the_page_shows_where_predictions_differ(evaluated):
    comparison = compare(find_entries([str(evaluated / 'right'), str(evaluated / 'wrong')]))
    crop = find_disagreements(comparison, find_catalog(comparison), choose_compute('cpu'))[0]
    assert (crop.scene.id, crop.top, crop.left, crop.disputed_fraction) == ('s2', 0, 400, 1)
    labels = read_raster(evaluated / 'masks/val/s2.png')[:256, 400:656]
    assert (crop.read_labels('full') == labels).all() and (crop.predictions['right'] == labels).all()


def test_names_stay_text_and_the_page_needs_no_other_file(cli, evaluated, tmp_path):
    cli('compare', evaluated / 'right', f'{ODD_NAME}={evaluated / "wrong"}', '--out', tmp_path)
    page = Page(tmp_path / 'comparison.html')
    assert ODD_NAME in page.texts and not page.tags & {'script', 'link'}
    assert len(page.sources) > 5 and all(source.startswith('data:image/png') for source in page.sources)
    with (tmp_path / 'comparison.csv').open(encoding='utf-8-sig', newline='') as file:
        right, wrong = csv.DictReader(file)
    assert (float(right['mIoU']), wrong['name']) == (100, f"'{ODD_NAME}")
    assert float(wrong['over scenes low']) < float(wrong['lead']) < 0
    assert r'| +a_b &amp; &lt;i&gt;50%&lt;/i&gt; \| \$x\$ \\ {é} |' in (tmp_path / 'comparison.md').read_text('utf-8')
    latex = (
        r'+a\_b \& \textless{}i\textgreater{}50\%\textless{}/i\textgreater{} \textbar{} \$x\$ \textbackslash{} \{é\} &'
    )
    assert latex in (tmp_path / 'comparison.tex').read_text('utf-8')


@given(name=st.text('a é|&\\%_*[]<>$#{}~^`\n\r\t', min_size=1))
def test_no_name_breaks_a_table(name):
    document = Document(name, [name], [Sheet('s', [Column(name, [1.0])])], [name], [name])
    for text, separator, count in ((as_markdown(document), '|', 9), (as_latex(document), '&', 2)):
        assert text.replace('\\\\', '').replace(f'\\{separator}', '').count(separator) == count


@pytest.mark.parametrize(
    ('edit', 'message'),
    [
        (lambda metrics: metrics.update(split='test'), 'different splits: val and test'),
        (lambda metrics: metrics.update(dataset='dubai'), 'different datasets'),
        (lambda metrics: metrics['scenes'].popitem(), 'different scenes'),
        (lambda metrics: metrics['protocols']['all_classes']['classes'].popitem(), 'different classes or labels'),
        (lambda metrics: metrics.pop('protocols'), 'damaged or not from mmrs'),
    ],
)
def test_incomparable_runs_are_refused(cli, evaluated, tmp_path, edit, message):
    other = copy_with_edit(evaluated / 'wrong', tmp_path / 'other', edit)
    assert message in cli.fails('compare', evaluated / 'right', other, '--out', tmp_path / 'out')
    assert not (tmp_path / 'out').exists()


def test_protocols_are_never_mixed(cli, evaluated, tmp_path):
    def under(*names):
        def edit(metrics):
            protocols = dict.fromkeys(names, metrics['protocols']['all_classes'])
            metrics.update(dataset='potsdam', protocol=names[0], protocols=protocols)

        return edit

    both = copy_with_edit(
        evaluated / 'right', tmp_path / 'a', under('eroded_clutter_included', 'full_clutter_included')
    )
    full = copy_with_edit(evaluated / 'wrong', tmp_path / 'b', under('full_clutter_included'))
    argv = 'compare', both, full, '--out', tmp_path, '--protocol'
    assert 'different protocols' in cli.fails(*argv[:-1])
    assert 'all have: full_clutter_included' in cli.fails(*argv, 'eroded_clutter_included')
    assert 'under full_clutter_included' in cli(*argv, 'full_clutter_included')


def test_pages_say_difference_and_name_the_dataset(cli, evaluated, tmp_path):
    printed = cli('compare', evaluated / 'right', evaluated / 'wrong', '--out', tmp_path)
    texts = Page(tmp_path / 'comparison.html').texts
    assert '| difference |' in printed and 'difference' in texts and 'lead' not in ' '.join(texts)
    assert f'Comparison on {evaluated.name}/data (val split)' in texts
    assert (read_comparison(tmp_path)['dataset'], read_comparison(tmp_path)['leads_in']) == ('folder', 'mIoU')


def test_scores_are_called_independent_only_if_all_runs_are(cli, evaluated, tmp_path):
    right, wrong = (
        copy_with_edit(evaluated / name, tmp_path / name, lambda metrics: metrics.update(used_for_choices=False))
        for name in ('right', 'wrong')
    )
    assert INDEPENDENCE_NOTE not in cli('compare', right, evaluated / 'wrong', '--out', tmp_path / 'one')
    assert INDEPENDENCE_NOTE in cli('compare', right, wrong, '--out', tmp_path)
    assert INDEPENDENCE_NOTE not in read_comparison(tmp_path)['caveats']


def test_folders_that_are_not_runs(cli, tiny, tmp_path):
    assert 'is not a folder' in cli.fails('compare', tmp_path / 'none', '--out', tmp_path)
    shutil.copy(tiny.checkpoint, tmp_path)
    assert 'Score it first: mmrs test' in cli.fails('compare', tmp_path, '--out', tmp_path)


def test_folders_named_for_their_seeds_are_one_row(evaluated, tmp_path):
    for source, name in (('right', 'x/net/seed0'), ('wrong', 'x/net/seed1'), ('right', 'y/net_seed4')):
        shutil.copytree(evaluated / source, tmp_path / name)
    entries = find_entries([str(tmp_path / 'x/net'), str(tmp_path / 'y/net_seed4')])
    assert [(entry.name, [each.seed for each in entry.runs]) for entry in entries] == [
        ('x/net', [0, 1]),
        ('y/net', [4]),
    ]


def test_peak_memory_counts_only_tensors_alive_at_once():
    weight = torch.ones(500, 500)

    def work():
        x = torch.ones(250_000)
        for _ in range(5):
            x = x.view(500, 500).mul_(weight.T).exp()

    assert peak_cpu_bytes(work) == pytest.approx(2e6, rel=0.01)


def test_any_runs_caveat_counts(evaluated, tmp_path):
    """The tuned run is neither the reference nor the first seed of its row."""
    tuned = copy_with_edit(
        evaluated / 'wrong', tmp_path / 'tuned', lambda metrics: metrics.update(used_for_choices=True, partial=True)
    )
    augmented = copy_with_edit(
        evaluated / 'right', tmp_path / 'tta', lambda metrics: metrics['source'].update(tta=True)
    )
    comparison = compare(find_entries([f'best={evaluated / "right"}', f'mixed={augmented}', f'mixed={tuned}']))
    caveats = ' '.join(comparison.caveats())
    assert comparison.reference.name == 'best' and comparison.as_json()['partial']
    assert (
        'For mixed: This split was used to choose settings or a checkpoint, so these scores are optimistic' in caveats
    )
    assert 'augmentation was used only for some seeds of mixed.' in caveats
    assert any(note.startswith('This split was used') for note in compare(find_entries([str(tuned)])).caveats())
