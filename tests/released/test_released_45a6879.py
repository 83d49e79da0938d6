"""45a6879/ holds synthetic sources, and what that commit made of them. The files never change.

It was installed in /srv/mmrs and ran in /srv/project, on sources whose modification time was 1e9.
"""

import importlib
import inspect
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from mmengine.registry import Registry
from mmseg import registry

from mmrs.engine import TimedTrainLoop
from mmrs.models import MaskedCrossEntropyLoss, SCSMHead

from ..helpers import ROOT, read_raster
from ..tiny import write_config
from .test_released import PACKAGES, surface

STORED = Path(__file__).parent / '45a6879'
IMAGERY = ('--extra-bands', 'heights.tif', '--area', 'area.geojson')
PREDICT = ('bands', *IMAGERY, '--codes', '--min-area', 2)
OUTPUTS = ('--polygons', 'geojson', '--areas')


def subpackage_names():
    models = ('backbones', 'decode_heads', 'losses', 'necks', 'pretrained', 'segmentors')
    for path in ('mmrs.cli', 'mmrs.datasets.transforms', *(f'mmrs.models.{name}' for name in models)):
        package = importlib.import_module(path)
        yield from (f'{path}.{name}' for name in package.__all__ if hasattr(package, name))


def registry_names():
    for table in vars(registry).values():
        if isinstance(table, Registry):
            for owner in (table, table.root):
                names = (name for name, value in owner.module_dict.items() if value.__module__.startswith('mmrs.'))
                yield from (f'registry {owner.name} {name}' for name in names)


def arguments():
    """Each public callable's arguments, with their defaults and, unless they are keyword-only, their positions."""
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            function = value.__init__ if inspect.isclass(value) else value
            if name == 'SceneModel' or not getattr(function, '__module__', '').startswith('mmrs.'):
                continue  # only load_model builds a SceneModel, and inherited arguments are mmseg's
            for position, item in enumerate(inspect.signature(function).parameters.values()):
                where = position if item.kind is item.POSITIONAL_OR_KEYWORD else item.kind.description
                default = '' if item.default is item.empty else f'={item.default!r}'
                yield f'{package.__name__}.{name}({item.name}{default}) {where}'


def test_names_flags_and_arguments_are_still_there():
    assert (
        set((STORED / 'surface.txt').read_text().splitlines())
        - {*surface(), *subpackage_names(), *registry_names(), *arguments()}
        == set()
    )


def test_a_users_subclass_still_finds_the_methods_that_it_calls():
    feats = [torch.zeros(1, 8, 4, 4), torch.ones(1, 16, 2, 2)]
    (selected,) = SCSMHead(in_channels=16, channels=16, in_index=1, num_classes=2, frequencies=4).select(feats)
    assert torch.equal(selected, feats[1])
    assert MaskedCrossEntropyLoss(class_weight=[1, 3]).class_weights(torch.zeros(1, 2, 1, 1)).tolist() == [1, 3]


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A copy of the stored folder, as the working directory."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / 'project'))
    for path in (*Path('bands').iterdir(), *Path().glob('*.*')):
        os.utime(path, (1e9, 1e9))
    return Path.cwd()


def changed_files(folder):
    stored = [path for path in (STORED / folder).rglob('*') if path.is_file()]
    return [path.name for path in stored if path.read_bytes() != path.relative_to(STORED).read_bytes()]


def agreement(path):
    """With the stored map. Another CPU may break a tie between two classes differently."""
    return np.mean(read_raster(path) == read_raster(STORED / 'finished/map.tif'))


def test_the_dataset_counts_as_prepared_and_is_prepared_alike(cli, project):
    words = ('prepare', 'folder', '--images', 'bands', '--labels', 'labels.geojson', '--label-field', 'code', *IMAGERY)
    assert '3 scenes were there from an earlier run' in cli(*words, '--out', 'data')
    assert [name for name in changed_files('data') if name != 'dataset.json'] == []
    cli(*words, '--out', 'again')
    for path in (STORED / 'data').rglob('*.tif'):
        np.testing.assert_array_equal(read_raster('again' / path.relative_to(STORED / 'data')), read_raster(path))
    then, now = (json.loads(Path(folder, 'dataset.json').read_bytes()) for folder in (STORED / 'data', 'again'))
    assert all(now[key] == then[key] for key in ('classes', 'bands', 'codes', 'class_counts'))


def test_the_checkpoint_scores_as_it_did(cli, project):
    preprocessor = 'model.data_preprocessor'
    options = (
        'model.backbone.in_channels=4',
        f'{preprocessor}.mean=[100,100,100,40]',
        f'{preprocessor}.std=[70,70,70,30]',
    )
    cli('test', write_config(project / 'tiny.py', 'data'), 'model.pth', '--work-dir', 'now', '--cfg-options', *options)
    then, now = (json.loads(Path(folder, 'metrics.json').read_bytes()) for folder in ('scores', 'now'))
    assert now['mIoU'] == pytest.approx(then['mIoU'])
    assert now['protocols']['all_classes']['confusion_matrix'] == then['protocols']['all_classes']['confusion_matrix']


def test_the_finished_map_is_skipped(cli, project):
    assert 'Skipped' in cli('predict', 'model.pth', *PREDICT, *OUTPUTS, '--out', 'finished/map.tif')
    assert changed_files('finished') == []


@pytest.mark.parametrize('model', ['model.pth', 'model.onnx'])
def test_the_model_predicts_the_same_map(cli, project, model):
    cli('predict', model, *PREDICT, *OUTPUTS, '--out', 'now/map.tif')
    assert agreement('now/map.tif') > 0.9999
    then, now = (np.genfromtxt(f'{name}/map.areas.csv', delimiter=',', skip_header=1) for name in ('finished', 'now'))
    np.testing.assert_allclose(now, then, rtol=1e-3)


def test_the_unfinished_map_resumes_from_its_strips(cli, project):
    (first,) = project.glob('unfinished/.*/*/0.npz')
    with np.load(first) as strip:
        top, labels = strip['top'], strip['labels']
    np.savez(first, top=top, labels=np.full_like(labels, 255))  # marks the strip, to show that it was not run again
    cli('predict', 'model.pth', *PREDICT, '--engine', 'torch', '--out', 'unfinished/map.tif')
    now, then, rows = read_raster('unfinished/map.tif'), read_raster('finished/map.tif'), len(labels)
    assert (now[:rows] == 255).all()
    assert np.mean(now[rows + 8 :] == then[rows + 8 :]) > 0.9999


def test_the_unfinished_fit_resumes(cli, project, monkeypatch):
    timm = pytest.importorskip('timm')
    torch.save(timm.create_model('test_efficientnet').state_dict(), 'encoder.pth')
    plan = Path('fit/config.py')
    plan.write_text(plan.read_text().replace('/srv/mmrs', ROOT.as_posix()).replace('/srv/project', project.as_posix()))
    monkeypatch.setattr(TimedTrainLoop, '_seconds_since_last_look', lambda self: 60)
    flags = (
        '--network',
        'scsm_nano',
        '--encoder',
        'test_efficientnet',
        '--weights',
        'encoder.pth',
        '--precision',
        'fp32',
    )
    printed = cli('fit', '--images', 'scene.tif', '--labels', 'mask.png', '--out', 'fit', '--minutes', 20, *flags)
    assert 'Resumed at iteration 6' in printed and '3 scenes were there from an earlier run' in printed
    assert json.loads(Path('fit/metrics.json').read_bytes())['mIoU'] > 50
    cli('predict', 'fit/model.pth', 'scene.tif', '--out', 'map.tif')
