"""The READMEs, CITATION.cff and the metafiles agree with their sources: configs/papers.bib and each tables.yaml.

Where a copy differs, the failure prints what it should hold.
"""

import re
import shutil
import subprocess

import pytest
import yaml
from mmengine.config.utils import _get_cfg_metainfo
from mmseg.apis import MMSegInferencer

from mmrs import __version__
from mmrs.common.config import PAPER_CONFIGS
from mmrs.datasets.facts import BENCHMARKS
from mmrs.evaluation.protocols import PAPER_SCORES
from mmrs.evaluation.results import HEADLINE_METRICS
from mmrs.experiments.reproduce.tables_file import load_paper

from ..helpers import ROOT

BIB = ROOT / 'configs/papers.bib'
ENTRIES = {match[1]: match[0] for match in re.finditer(r'@\w+\{[a-z]+\d{4}(\w+),.*?\n\}', BIB.read_text('utf-8'), re.S)}
each_paper = pytest.mark.parametrize('name', PAPER_CONFIGS)


def read_fields(name):
    fields = {key: re.sub('[{}]', '', value) for key, value in re.findall(r'(\w+) = \{(.*)\},', ENTRIES[name])}
    url = f'https://doi.org/{fields["doi"]}' if 'doi' in fields else f'https://arxiv.org/abs/{fields["eprint"]}'
    return {**fields, 'url': url}


def dump(content):
    return yaml.safe_dump(content, sort_keys=False, width=116)


@each_paper
def test_the_readme_has_the_papers_bibtex(name):
    block = f'```bibtex\n{ENTRIES[name]}\n```'
    assert block in (ROOT / 'configs' / name / 'README.md').read_text('utf-8'), f'It should have:\n{block}'


@pytest.mark.skipif(not shutil.which('bibtex'), reason='needs bibtex')
def test_bibtex_formats_every_entry_without_a_warning(tmp_path):
    shutil.copy(BIB, tmp_path)
    (tmp_path / 'main.aux').write_text('\\citation{*}\n\\bibstyle{plain}\n\\bibdata{papers}\n')
    result = subprocess.run(['bibtex', 'main'], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and 'Warning' not in result.stdout, result.stdout
    assert (tmp_path / 'main.bbl').read_text().count(r'\bibitem') == len(PAPER_CONFIGS)


def cff_reference(name):
    fields = read_fields(name)
    authors = [author.split(', ') for author in fields['author'].split(' and ')]
    reference = {
        'type': 'article',
        'title': fields['title'],
        'authors': [{'family-names': family, 'given-names': given} for family, given in authors],
        'year': int(fields['year']),
        **{key: fields[key] for key in ('journal', 'volume', 'doi') if key in fields},
    }
    if 'pages' in fields:
        reference.update(zip(('start', 'end'), map(int, fields['pages'].split('--')), strict=False))
    return reference if 'doi' in fields else {**reference, 'status': 'preprint', 'url': fields['url']}


def test_the_citation_file_has_this_version_and_the_papers():
    citation = yaml.safe_load((ROOT / 'CITATION.cff').read_bytes())
    references = [cff_reference(name) for name in PAPER_CONFIGS]
    assert citation['references'] == references, f'It should have:\n{dump({"references": references})}'
    assert citation['version'] == __version__ and {'cff-version', 'message', 'title', 'authors'} <= set(citation)


def quoted_results(paper):
    """Return each config's scores, from the first row that runs it unchanged."""
    results = {}
    for table in paper.tables:
        for row in table.implemented_rows:
            metrics = {key: row.quoted[key] for key in HEADLINE_METRICS if key in row.quoted}
            if metrics and not row.overrides and not row.crop_size:
                network, data = (row.model or table.config).rpartition('_')[0], table.config.rpartition('_')[2]
                result = {
                    'Task': 'Semantic Segmentation',
                    'Dataset': dataset_title(table.config),
                    'Metrics': metrics,
                    'Quoted from': f'The paper (table {table.number} in tables.yaml)',
                    'Probable protocol': table.protocol,
                    **({'Split': table.quoted_split} if table.quoted_split else {}),
                    **({'Note': table.note} if table.note else {}),
                }
                results.setdefault(f'{network}_{data}', result)
    return results


def dataset_title(config):
    return BENCHMARKS[config.rpartition('_')[2].partition('-')[0]].title.removeprefix('ISPRS ').split()[0]


def metafile(name):
    paper, fields, models = load_paper(name), read_fields(name), []
    results = quoted_results(paper)
    for path in sorted((ROOT / 'configs' / name).glob('*.py')):
        model = {'Name': path.stem, 'In Collection': paper.title, 'Config': path.relative_to(ROOT).as_posix()}
        model['Metadata'] = {'Training Data': dataset_title(path.stem)}
        if path.stem in results:
            model['Metadata']['Scores'] = 'Quoted from the paper, not reproduced'
            model['Results'] = [results[path.stem]]
        models.append(model)
    collection = {
        'Name': paper.title,
        'License': 'Apache License 2.0',
        'Metadata': {'Training Data': sorted({model['Metadata']['Training Data'] for model in models})},
        'Paper': {'Title': fields['title'], 'URL': fields['url']},
        'README': f'configs/{name}/README.md',
        'Frameworks': ['PyTorch'],
    }
    return {'Collections': [collection], 'Models': models}


@each_paper
def test_the_metafile_has_every_config_with_its_quoted_scores(name):
    stored = yaml.safe_load((ROOT / 'configs' / name / 'metafile.yaml').read_bytes())
    assert stored == metafile(name), f'It should have:\n{dump(metafile(name))}'


def test_mmengines_readers_accept_the_index(tmp_path):
    models = list(MMSegInferencer._get_models_from_metafile(str(ROOT)))
    assert {model['Name'] for model in models} >= set(PAPER_CONFIGS.values())
    assert all((ROOT / model['Config']).is_file() and 'Weights' not in model for model in models)
    scores = {
        (model['In Collection'], each['Metrics']['mIoU']) for model in models for each in model.get('Results', ())
    }
    assert scores >= {(quote.network, quote.miou) for quote in PAPER_SCORES}

    shutil.copytree(ROOT / 'configs', tmp_path / '.mim/configs')
    shutil.copy(ROOT / 'model-index.yml', tmp_path / '.mim')
    assert _get_cfg_metainfo(str(tmp_path), 'scsm/scsm_r50_potsdam-512.py')['Results'][0]['Metrics']['mIoU'] == 87.79


def test_the_model_index_library_accepts_the_index():
    """This is the reader behind ``mim search``."""
    index = pytest.importorskip('modelindex').load(str(ROOT / 'model-index.yml'))
    # OpenMMLab gives a README's path from the root, and this library reports each such path, mmseg's included.
    assert [problem for problem in index.check(silent=True) if 'Path to README' not in problem] == []
    assert [(ROOT / collection.readme).is_file() for collection in index.collections] == [True] * len(PAPER_CONFIGS)
    scored = [model for model in index.models if model.results]
    assert scored and all(model.metadata.data['Scores'].startswith('Quoted') for model in scored)
