"""Each tables.yaml is consistent in itself, and with the configs, the READMEs and PAPER_SCORES."""

import numpy as np
import pytest

from mmrs.common.config import PAPER_CONFIGS, config_folder, load_config, nested_dicts
from mmrs.datasets.facts import BENCHMARKS
from mmrs.evaluation.protocols import PAPER_SCORES, list_protocols
from mmrs.evaluation.results import SUMMARY_METRICS
from mmrs.experiments.reproduce.paper_tables import (
    RecipeChanges,
    choose_tables,
    experiment_name,
    load_paper,
    row_config,
)
from mmrs.experiments.reproduce.results import COST_COLUMNS

PAPERS = [load_paper(name) for name in PAPER_CONFIGS]
each_paper = pytest.mark.parametrize('paper', PAPERS, ids=list(PAPER_CONFIGS))
# Rows whose class scores do not average to their mean, in the papers themselves.
INCONSISTENT_ROWS = {
    'sudnet': {'1 STransFuse', '1 ST-UNet', '2 (d) With DAPH'},
    'egunet': {'II UNet'},
    'ssdt': {'I DeepLabv3+', 'I LoG-CAN', 'I MSCG-Net', 'II DeepLabv3+'},
}


def build_config(paper, number, name, **recipe_changes):
    paper = load_paper(paper)
    table = choose_tables(paper, [number])[0]
    return row_config(
        paper, table, next(row for row in table.rows if row.name == name), RecipeChanges(**recipe_changes)
    )


@each_paper
def test_columns_and_protocols_are_known(paper):
    for table in paper.tables:
        assert set(table.columns) <= {*BENCHMARKS[table.dataset].classes, *SUMMARY_METRICS, *COST_COLUMNS}
        protocols = [protocol.name for protocol in list_protocols(table.dataset, ('full', 'eroded'))]
        assert table.protocol in protocols or table.kind == 'cost'
        assert table.oa_protocol in (None, *protocols)
        assert all(row.quoted and not row.model for row in table.rows if row.quoted_only)


@each_paper
def test_no_two_rows_of_a_table_are_one_experiment(paper):
    for table in paper.tables:
        assert len({row.name for row in table.rows}) == len(table.rows)
        for is_nano in (False, True):
            names = [experiment_name(paper, table, row, is_nano).lower() for row in table.implemented_rows]
            assert len(set(names)) == len(names)


@each_paper
def test_each_of_the_papers_own_configs_has_a_nano_version(paper):
    own = {row.model for table in paper.tables for row in table.rows if (row.model or '').startswith(paper.name)}
    assert own == set(paper.nano)


@each_paper
def test_the_quoted_class_scores_average_to_the_quoted_mean(paper):
    """This catches typos in the numbers that were copied from the papers."""
    inconsistent = set()
    for table in paper.tables:
        for row in table.rows:
            by_class = [figure for column, figure in row.quoted.items() if column in BENCHMARKS[table.dataset].classes]
            if not by_class:
                continue
            means = [np.mean(by_class)]
            if table.dataset == 'isaid':  # most of its rows count a background that they do not list
                means.append(np.mean([*by_class, 98.5]))
            if not np.isclose(means, row.quoted[f'm{table.per_class}'], rtol=0, atol=0.15).any():
                inconsistent.add(f'{table.number} {row.name}')
    assert inconsistent == INCONSISTENT_ROWS.get(paper.name, set())


def test_the_reports_quotes_are_those_of_the_tables():
    for quote in PAPER_SCORES:
        paper = next(paper for paper in PAPERS if paper.title == quote.network)
        tables = choose_tables(paper, [quote.source.split()[1]])
        table = next(table for table in tables if table.dataset == quote.dataset)
        own = next(row for row in table.implemented_rows if not row.model and not row.overrides)
        assert (own.quoted['mIoU'], table.protocol) == (quote.miou, quote.protocol)
        assert quote.oa == own.quoted.get('OA') and quote.mf1 in (None, own.quoted.get('mF1'))
        assert quote.split == (table.quoted_split or load_config(table.config).test_dataloader.dataset.split)


def ablation_table(paper):
    """Return the Markdown table that the paper's README must contain. A row on two datasets takes one line."""
    figures = {}
    for table in (table for table in paper.tables if table.kind == 'ablation'):
        for row in table.rows:
            switches = [f'`{word}`' for word in (row.model, *row.overrides) if word]
            if row.crop_size:
                switches.append(f'`--crop-size {row.crop_size}`')
            text = (
                'Quoted only' if row.quoted_only else ' '.join(switches).replace('`model.', '`') or 'The whole network'
            )
            quoted = figures.setdefault((table.number, row.name, text), [])
            if 'mIoU' in row.quoted:
                quoted.append(f'{row.quoted["mIoU"]:g} {BENCHMARKS[table.dataset].title.split()[-1]}')
    lines = [f'| {" | ".join(row)} | {", ".join(quoted)} |' for row, quoted in figures.items()]
    return '\n'.join(['| Table | Row | Config and switches | mIoU, quoted |', '|---|---|---|---|', *lines])


@each_paper
def test_the_readme_agrees(paper):
    readme = (config_folder() / paper.name / 'README.md').read_text(encoding='utf-8')
    assert f'\n\n{ablation_table(paper)}\n\n' in readme, f'It should have:\n{ablation_table(paper)}'


def test_a_baseline_takes_its_papers_recipe():
    base, config = load_config('stunet_r50-swin-t_vaihingen-256'), build_config('stunet', 'III', 'DeepLabv3+')
    assert config.model.decode_head.type == 'DepthwiseSeparableASPPHead'
    assert all(config[key] == base[key] for key in base if key != 'model')
    assert config.model.decode_head.loss_decode == base.model.decode_head.loss_decode
    assert (config.model.test_cfg, config.model.data_preprocessor) == (
        base.model.test_cfg,
        base.model.data_preprocessor,
    )
    assert not any('checkpoint' in part for part in nested_dicts(config.model))  # as in that paper
    assert build_config('sudnet', '1', 'DeepLabv3+').model.backbone.init_cfg.checkpoint


def test_only_pretrained_backbones_get_egunets_lower_rate():
    for name, is_slowed in (('EGUNet', True), ('Segmenter', True), ('UNet', False), ('ST-UNet', False)):
        assert ('paramwise_cfg' in build_config('egunet', 'I', name).optim_wrapper) == is_slowed
    assert 'paramwise_cfg' not in build_config('egunet', 'I', 'EGUNet', from_scratch=True).optim_wrapper
    assert build_config('egunet', 'I', 'EGUNet').optim_wrapper.paramwise_cfg.custom_keys == {
        'backbone': {'lr_mult': 0.1}
    }


@pytest.mark.parametrize(
    ('name', 'iterations'),
    [
        ('stunet_r50-swin-t_vaihingen-256', 100 * 3096 // 8),
        ('stunet_r50-swin-t_potsdam-256', 100 * 13824 // 8),
        ('egunet_cswin-t_vaihingen-512', 5000),
    ],
)
def test_schedules_are_as_long_as_the_authors(name, iterations):
    assert load_config(name).train_cfg.max_iters == iterations


@pytest.mark.parametrize('name', PAPER_CONFIGS.values())
def test_imagenet_weights_get_imagenet_statistics(name):
    preprocessor = load_config(name).model.data_preprocessor
    assert np.divide([*preprocessor.mean, *preprocessor.std], 255) == pytest.approx(
        [0.485, 0.456, 0.406, 0.229, 0.224, 0.225]
    )
