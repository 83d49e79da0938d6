"""mmseg's own parts in a config that inherits ours. Each row of ``PARTS`` gives the right result, or an early error."""

import copy
import json
import re
import shutil
import signal
import sys
from functools import partial
from types import SimpleNamespace

import cv2
import mmcv
import mmseg
import numpy as np
import pytest
import torch
from affine import Affine
from mmcv.transforms import BaseTransform
from mmengine.config import Config
from mmengine.dataset import Compose
from mmengine.registry import DefaultScope
from mmseg.apis import MMSegInferencer, inference_model, init_model, show_result_pyplot
from mmseg.datasets.transforms import PhotoMetricDistortion
from mmseg.models import EncoderDecoder, SegDataPreProcessor
from mmseg.registry import DATASETS, MODELS, TRANSFORMS
from torch import nn

from mmrs import load_model
from mmrs.checkpoints.builder import build_model
from mmrs.cli import main
from mmrs.common.device.compute import Compute
from mmrs.common.env import is_installed
from mmrs.datasets.samplers import seed_generators, seeded_index
from mmrs.engine.activation_checkpointing import checkpoint_activations
from mmrs.engine.loops.train_step import TrainingStep
from mmrs.evaluation.metric import SceneMetric

from ..helpers import NETWORKS, assert_same_weights, nano, read_raster, samples, weights_of
from ..prepare import downloads
from .mmseg_project import BLUE, MEAN, RED, SCENES, STD, Project, steps, write_dataset

pytestmark = pytest.mark.filterwarnings(
    'ignore:.*:UserWarning:mmseg', 'ignore:.*:UserWarning:mmengine', 'ignore:.*:UserWarning:mmcv'
)


@pytest.fixture(scope='module')
def datasets(tmp_path_factory):
    folder = tmp_path_factory.mktemp('parts')
    data = {
        'rgb': write_dataset(folder / 'rgb'),
        'coarse': write_dataset(folder / 'coarse', side=48, transform=Affine(2, 0, 400000, 0, -2, 5800000)),
        'deep': write_dataset(folder / 'deep', np.uint16, extra_bands=1),
        'flat': folder / 'flat',
    }
    for name in ('img_dir', 'ann_dir'):
        shutil.copytree(data['rgb'] / name / 'val', data['flat'] / name)
    return data


@TRANSFORMS.register_module(force=True)
class UsersLoader(BaseTransform):
    def __init__(self, channel_order):
        self.channel_order = channel_order

    def transform(self, results):
        image = mmcv.imread(results['img_path'], channel_order=self.channel_order)
        return {**results, 'img': image, 'img_shape': image.shape[:2], 'ori_shape': image.shape[:2]}


@TRANSFORMS.register_module(force=True)
class LoadScaled(UsersLoader):
    def transform(self, results):
        results = super().transform(results)
        return {**results, 'img': results['img'].astype(np.float32) / 255}


@MODELS.register_module(force=True)
class UsersPreprocessor(SegDataPreProcessor):
    def __init__(self, in_training_only, **settings):
        super().__init__(**settings)
        self.in_training_only = in_training_only

    def forward(self, data, training=False):
        data = super().forward(data, training)
        return {**data, 'inputs': data['inputs'].tanh()} if training or not self.in_training_only else data


def favouring_class_one(method):
    def biased(self, *args):
        logits = getattr(EncoderDecoder, method)(self, *args)
        return logits + torch.tensor([0, 1e4, 0]).view(-1, 1, 1)

    return MODELS.register_module(f'Own_{method}', force=True, module=type('Own', (EncoderDecoder,), {method: biased}))


for name in ('encode_decode', 'inference'):
    favouring_class_one(name)


@MODELS.register_module(force=True)
class UsersSegmentor(EncoderDecoder):
    def postprocess_result(self, *args):
        return super().postprocess_result(*args)


@TRANSFORMS.register_module(force=True)
class UsersDarkening(BaseTransform):
    def transform(self, results):
        return {**results, 'img': results['img'] // 2}


@MODELS.register_module(force=True)
class UsersBackbone(nn.Module):
    def __init__(self, has_blocks, init_cfg=None):
        super().__init__()
        self.stem = nn.Conv2d(3, 8, 3, 2, 1)
        for name in ('first', 'second'):
            layers = (nn.Conv2d(8, 8, 3, 1, 1), nn.BatchNorm2d(8), nn.GELU(), nn.Dropout(), nn.Conv2d(8, 8, 1))
            self.add_module(name, nn.Sequential(*layers, nn.GELU()) if has_blocks else layers[0])

    def forward(self, images):
        return (self.second(self.first(self.stem(images))),)


# Settings, as a user would paste them.
CROP = {'type': 'RandomCrop', 'crop_size': (32, 32)}
TRAIN_PIPELINE = 'train_dataloader.dataset.pipeline'
STOCK_PREPROCESSOR = {'model.data_preprocessor.type': 'SegDataPreProcessor'}
SWAP = {'model.data_preprocessor.bgr_to_rgb': True}
STOCK_LOOPS = {
    **{f'{stage}_cfg.type': f'{stage.title()}Loop' for stage in ('val', 'test')},
    **{f'{stage}_evaluator.type': 'IoUMetric' for stage in ('val', 'test')},
}
STOCK_HEAD = {'model.decode_head.type': 'FCNHead'}
EMA = {'custom_hooks': [{'type': 'EMAHook', 'momentum': 0.3}]}
EPOCHS = {
    'train_cfg': {'_delete_': True, 'type': 'EpochBasedTrainLoop', 'max_epochs': 3},
    'param_scheduler': [{'type': 'StepLR', 'step_size': 1, 'gamma': 0.5}],
    'default_hooks.checkpoint': {'by_epoch': True, 'interval': 1},
}
DEEP = {
    'data_root': '<deep>',
    'model.backbone.in_channels': 4,
    'model.data_preprocessor': {'mean': [2000] * 4, 'std': [1000] * 4},
}
UNSAFE = 'was refused'


def trained_with(*first):
    return {TRAIN_PIPELINE: steps(*first, 'LoadAnnotations', CROP, 'PackSegInputs')}


def scored_with(*first):
    pipeline = steps(*first, 'LoadAnnotations', 'PackSegInputs')
    return {
        'test_pipeline': pipeline,
        **{f'{stage}_dataloader.dataset.pipeline': pipeline for stage in ('val', 'test')},
    }


def own_preprocessor(in_training_only):
    return {'model.data_preprocessor': {'type': 'UsersPreprocessor', 'in_training_only': in_training_only}}


def stock_datasets(*first):
    def dataset(split, *rest):
        return {
            '_delete_': True,
            'type': 'BaseSegDataset',
            'data_root': '<rgb>',
            'data_prefix': {'img_path': f'img_dir/{split}', 'seg_map_path': f'ann_dir/{split}'},
            'img_suffix': '.tif',
            'seg_map_suffix': '.tif',
            'metainfo': {'classes': ('a', 'b', 'c'), 'palette': [[0, 0, 0], [9, 9, 9], [99, 99, 99]]},
            'pipeline': steps(*first, 'LoadAnnotations', *rest, 'PackSegInputs'),
        }

    return {
        **STOCK_LOOPS,
        'train_dataloader.dataset': dataset('train', CROP),
        'val_dataloader.dataset': dataset('val'),
        'test_dataloader.dataset': dataset('val'),
        'test_pipeline': dataset('val')['pipeline'],
    }


def member(name, split='train', **extra):
    loaders = [{'type': 'LoadRandomWindow', 'crop_size': 32}] if split == 'train' else ['LoadScene', 'LoadSceneLabels']
    pipeline = steps(*loaders, 'PackSegInputs')
    return {'type': 'SceneDataset', 'data_root': f'<{name}>', 'split': split, 'pipeline': pipeline, **extra}


def concat(*members, **extra):
    return {'_delete_': True, 'type': 'ConcatDataset', 'datasets': list(members), **extra}


def losses(*names):
    return {'model.decode_head.loss_decode': steps(*names)}


# The checks. Each takes the project, whose config holds the row's settings.
def pop_order(seen, mean=MEAN, std=STD):
    """Return the band order of the batches that the backbone has seen, which must agree and be exactly normalised."""
    assert seen
    outer = {tuple(np.round(image[[0, 2], 0, 0].numpy() * std[[0, 2]] + mean[[0, 2]])) for x in seen for image in x}
    seen.clear()
    assert len(outer) == 1, outer
    return {(RED, BLUE): 'RGB', (BLUE, RED): 'BGR'}[outer.pop()]


def sees(order, project, has_stock_inference=True, **statistics):
    seen, checkpoint, found = project.watch_backbone(), project.work / 'iter_4.pth', {}
    config, scene = str(project.config), str(project.scene)
    uses = {
        'training and validation': project.train,
        'test': project.test,
        "mmseg's test.py": lambda: project.run_tool('test.py', config, checkpoint, '--work-dir', project.work),
        'export': lambda: (
            project.cli('export', checkpoint, '--out', project.folder / 'slim.pth'),
            project.cli(
                'predict', project.folder / 'slim.pth', scene, '--out', project.folder / 'a.tif', '--engine', 'torch'
            ),
        ),
        'predict': lambda: project.cli(
            'predict', checkpoint, scene, '--out', project.folder / 'b.tif', '--engine', 'torch'
        ),
        'inference_model, path': lambda: inference_model(init_model(config, str(checkpoint), 'cpu'), scene),
    }
    if has_stock_inference:
        uses |= {
            'inference_model, array': lambda: inference_model(
                init_model(config, str(checkpoint), 'cpu'), cv2.imread(scene)
            ),
            'MMSegInferencer': lambda: MMSegInferencer(config, str(checkpoint), device='cpu')(
                [scene, cv2.imread(scene)]
            ),
        }
    for name, use in uses.items():
        use()
        found[name] = pop_order(seen, **statistics)
    assert found == dict.fromkeys(uses, order)


def keeps_an_earlier_versions_bgr(project):
    """Earlier versions trained such a config on BGR, and their checkpoints have no record of it but the card."""
    project.train()
    content, seen = project.read('iter_2.pth'), project.watch_backbone()
    del content['meta']['reverse_bands'], content['state_dict']['data_preprocessor.band_order']
    card = content['meta']['card']
    card.update(reverse_bands=True, mean=card['mean'][::-1], std=card['std'][::-1])
    (project.work / 'iter_4.pth').unlink()
    torch.save(content, project.work / 'iter_2.pth')
    assert 'was trained on BGR' in project.train('--resume')
    assert pop_order(seen) == 'BGR'
    for name in ('iter_2.pth', 'iter_4.pth'):
        project.test(checkpoint=name)
        inference_model(init_model(str(project.config), str(project.work / name), 'cpu'), str(project.scene))
        assert pop_order(seen) == 'BGR' and load_model(project.work / name).card.reverse_bands


def sees_rgb_through_gdal(project):
    """GDAL's own bindings are no dependency, so rasterio stands in for the two calls that the loader makes."""
    gdal = SimpleNamespace(Open=lambda path: SimpleNamespace(ReadAsArray=partial(read_raster, path)))
    project.monkeypatch.setattr('mmseg.datasets.transforms.loading.gdal', gdal)
    sees('RGB', project, has_stock_inference=False)


def warns_without_a_checkpoint(project):
    messages = []
    project.monkeypatch.setattr('mmrs.common.errors.logger.warning', messages.append)
    inference_model(init_model(str(project.config), device='cpu'), [str(project.scene)] * 2)
    assert len(messages) == 1 and 'the network sees BGR' in messages[0]


def reads_a_benchmarks_labels(project):
    """The pipelines in mmseg's Potsdam configs subtract 1, which `mmrs prepare` has done already."""
    root = shutil.copytree(project.data['rgb'], project.folder / 'potsdam')
    manifest = json.loads((root / 'dataset.json').read_text())
    (root / 'dataset.json').write_text(json.dumps({**manifest, 'name': 'potsdam'}))
    project.write({**project.settings, 'train_dataloader.dataset.data_root': str(root)})
    labels = build_dataset(project)[0]['data_samples'].gt_sem_seg.data[0]
    np.testing.assert_array_equal(labels, read_raster(root / 'ann_dir/train/a.tif'))


def build_dataset(project, stage='train'):
    with DefaultScope.overwrite_default_scope('mmseg'):
        return DATASETS.build(project.load()[f'{stage}_dataloader'].dataset)


def distorts_as_in_mmseg(project):
    dataset, bgr = build_dataset(project), cv2.imread(str(project.data['rgb'] / 'img_dir/train/a.tif'))
    for seed in range(8):
        with seed_generators(seeded_index(0, seed)):
            expected = PhotoMetricDistortion()({'img': bgr.copy()})['img'][..., ::-1]
        np.testing.assert_array_equal(dataset[seeded_index(0, seed)]['inputs'].permute(1, 2, 0), expected)


def learns(project, messages=()):
    printed = project.train('--max-iters', 30, '--cfg-options', 'train_cfg.val_interval=4')
    assert project.curves['mIoU'][-1][1] > 40, project.curves['mIoU']
    assert all(message in printed for message in messages), printed


def refused(message, remedy, project, command='train', flags=()):
    """The error comes before any step, and the settings in ``remedy`` cure it."""
    settings = project.settings
    if command == 'test':
        project.write({})
        project.train()
        project.write(settings)
    with project.monkeypatch.context() as patch:
        patch.setattr(TrainingStep, '__call__', lambda *args: pytest.fail('A step was taken.'))
        words = (
            project.config,
            *[project.work / 'iter_4.pth'] * (command == 'test'),
            '--work-dir',
            project.work,
            *flags,
        )
        assert message in project.cli.fails(command, *words)
    project.write({**settings, **remedy})
    assert 'mIoU' in project.cli(command, *words) or 'mFscore' in project.curves


def predict_scenes(project, checkpoint='iter_4.pth'):
    out = project.folder / 'maps'
    project.cli('predict', project.work / checkpoint, project.scene.parent, '--out', out, '--engine', 'torch')
    return {name: read_raster(out / f'{name}.tif') for name in SCENES['val']}


def infers(project, has_colour=True):
    project.scene = project.data['rgb' if has_colour else 'deep'] / 'img_dir/val/s.tif'
    learns(project)
    config, checkpoint = str(project.config), str(project.work / 'iter_30.pth')
    maps, pixels = predict_scenes(project, 'iter_30.pth'), read_raster(project.scene).transpose(1, 2, 0)
    array, out = pixels[..., ::-1] if has_colour else pixels, project.folder / 'out'
    for inferencer in (
        MMSegInferencer(config, checkpoint, device='cpu'),
        MMSegInferencer(None, checkpoint, device='cpu'),
    ):
        for source in (str(project.scene), array):
            np.testing.assert_array_equal(inferencer(source)['predictions'], maps['s'])
    results = inferencer(str(project.scene.parent), out_dir=str(out), opacity=0.0, with_labels=False)['predictions']
    assert sorted(each.tobytes() for each in np.uint8(results)) == sorted(each.tobytes() for each in maps.values())
    assert len(list((out / 'pred').iterdir())) == 3
    picture = read_raster(out / 'vis/s.tif')
    assert (picture[0] == RED).all() if has_colour else len(np.unique(picture[1])) == 3

    model = init_model(config, checkpoint, 'cpu')
    result = inference_model(model, str(project.scene))
    np.testing.assert_array_equal(result.pred_sem_seg.data[0], maps['s'])
    if has_colour:
        picture = show_result_pyplot(
            model, str(project.scene), result, 1.0, draw_gt=False, show=False, with_labels=False, save_dir=str(out)
        )
        np.testing.assert_array_equal(picture, np.array(model.dataset_meta['palette'])[maps['s']])
    direct = Compose(project.load().test_dataloader.dataset.pipeline)({'img_path': str(project.scene)})
    np.testing.assert_array_equal(direct['inputs'], read_raster(project.scene))


def averages(project):
    name, history, step = 'decode_head.conv_seg.weight', [], TrainingStep.__call__

    def record(self, *args):
        result = step(self, *args)
        history.append(self.model.state_dict()[name].clone())
        return result

    project.monkeypatch.setattr(TrainingStep, '__call__', record)
    project.train()
    expected = history[0]
    for weight in history[1:]:
        expected = 0.7 * expected + 0.3 * weight
    final = project.read()['state_dict']
    torch.testing.assert_close(final[name], expected)

    validated = project.curves['mIoU'][-1][1]
    for flags in ((), ('--cfg-options', 'resume=True')):
        project.test('--out', project.folder / 'out', '--overwrite', *flags)
        assert project.metrics['mIoU'] == validated
    np.testing.assert_array_equal(predict_scenes(project)['s'], read_raster(project.folder / 'out/s.png'))
    project.run_tool('test.py', project.config, project.work / 'iter_4.pth', '--work-dir', project.folder / 'tested')
    assert project.metrics['mIoU'] == validated
    resumes_exactly(project, 'iter_2.pth', 'iter_4.pth', is_trained=True)


def resumes_exactly(project, start, end, is_trained=False):
    if not is_trained:
        project.train()
    again = project.folder / 'again'
    again.mkdir()
    shutil.copy(project.work / start, again)
    assert 'Resumed at' in project.train('--resume', work=again)
    assert_same_weights(weights_of(again / end), weights_of(project.work / end))


def stop_in(project, owner, method, call, work):
    """Train until the given call of a method sends this process a SIGTERM."""
    original, calls = getattr(owner, method), []

    def run(*args, **kwargs):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGTERM)
        return original(*args, **kwargs)

    with project.monkeypatch.context() as patch:
        patch.setattr(owner, method, run)
        try:
            status = main(['train', str(project.config), '--work-dir', str(work)])
        except SystemExit as stop:
            status = stop.code
    assert status == 143


def survives_a_signal_in_validation(project):
    project.train()
    stop_in(project, SceneMetric, 'process', 1, project.folder / 'again')
    project.train('--resume', work=project.folder / 'again')
    assert_same_weights(weights_of(project.folder / 'again/iter_4.pth'), weights_of(project.work / 'iter_4.pth'))


def keeps_our_hooks(project):
    project.train()
    assert len(project.curves['loss']) == 4
    torch.save({**project.read(), 'note': project.folder}, project.work / 'unsafe.pth')
    with pytest.raises(ValueError, match=UNSAFE):
        project.run_tool('test.py', project.config, project.work / 'unsafe.pth', '--work-dir', project.work)


def read_events(folder):
    events = pytest.importorskip('tensorboard.backend.event_processing.event_accumulator')
    (path,) = folder.rglob('events.out.*')
    return events.EventAccumulator(str(path)).Reload()


def draws_in_tensorboard(project):
    pytest.importorskip('tensorboard')
    project.train()
    project.test()
    for folder, stage, step in ((project.work, 'val', 4), (project.folder / 'tested', 'test', 0)):
        events = read_events(folder)  # each run has its own, though both are in one process
        assert sorted(events.Tags()['images']) == [f'{stage}_{name}' for name in SCENES['val']]
        (event,) = events.Images(f'{stage}_s')
        picture = cv2.imdecode(np.frombuffer(event.encoded_image_string, np.uint8), cv2.IMREAD_COLOR)[..., ::-1]
        np.testing.assert_array_equal(picture[:, :64], read_raster(project.scene).transpose(1, 2, 0))
        assert event.step == step and picture.shape == (64, 4 * 64, 3)
    assert len(read_events(project.work).Scalars('loss')) == 4


def draws_with_mmsegs_hook(project):
    project.train()
    pictures = sorted(project.work.rglob('val_*.png'))
    assert len(pictures) == 3 and read_raster(pictures[0]).shape == (3, 64, 2 * 64)  # the labels and the prediction


def read_scalars(project):
    (path,) = project.work.rglob('scalars.json')
    return [json.loads(line) for line in path.read_text().splitlines()]


def runs_epochs(length, project):
    assert f'An epoch is {length} iterations' in project.train()
    rates = [entry['lr'] for entry in read_scalars(project) if 'lr' in entry]
    assert rates == pytest.approx(np.repeat([0.02, 0.01, 0.005], length))
    assert [point[0] for point in project.curves['mIoU']] == [length, 2 * length, 3 * length]
    assert project.read('epoch_3.pth')['meta']['iter'] == 3 * length
    resumes_exactly(project, 'epoch_1.pth', 'epoch_3.pth', is_trained=True)
    assert 'max_epochs=N' in project.cli.fails('train', project.config, '--max-iters', 5)


def resumes_within_an_epoch(call, project):
    project.train()
    again = project.folder / 'again'
    stop_in(project, TrainingStep, '__call__', call, again)
    assert f'Resumed at iteration {call + 1}' in project.train('--resume', work=again)
    assert_same_weights(weights_of(again / 'epoch_3.pth'), weights_of(project.work / 'epoch_3.pth'))
    assert 'Resumed at iteration 12' in project.train('--resume', work=again)


def warns(message, project):
    assert message in project.train()


def loads_into_a_plain_module(project):
    weights, file = UsersBackbone(has_blocks=False).state_dict(), project.folder / 'weights.pth'
    torch.save(weights, file)
    init_cfg = {'type': 'ImageNetWeights', 'checkpoint': str(file)}
    backbone = {'_delete_': True, 'type': 'UsersBackbone', 'has_blocks': False, 'init_cfg': init_cfg}
    project.write({'model.backbone': backbone, 'optim_wrapper.paramwise_cfg.custom_keys.backbone.lr_mult': 0})
    project.train('--cfg-options', 'param_scheduler.0.eta_min=0')
    assert all(torch.equal(project.read()['state_dict'][f'backbone.{key}'], weights[key]) for key in weights)


def predicts_only_class_one(project):
    project.train()
    project.test()
    matrix = np.array(project.metrics['protocols']['all_classes']['confusion_matrix'])
    assert matrix[:, 1].sum() == matrix.sum() > 0
    for command, extra in (('predict', [project.scene]), ('export', [])):
        out = project.folder / ('own.onnx' if command == 'export' else 'own.tif')
        project.cli(command, project.work / 'iter_4.pth', *extra, '--config', project.config, '--out', out)
    project.cli('predict', project.folder / 'own.onnx', project.scene, '--out', project.folder / 'onnx.tif')
    assert all((read_raster(project.folder / name) == 1).all() for name in ('own.tif', 'onnx.tif'))


def says_that_predict_skips_the_preprocessor(project):
    assert '`mmrs predict` will not do' in project.train()
    printed = project.cli('predict', project.work / 'iter_4.pth', project.scene, '--out', project.folder / 'map.tif')
    assert 'has the data preprocessor UsersPreprocessor' in printed


def names_the_settings_of_another_network(project):
    project.train()
    assert 'another network' not in project.test()
    project.write({'model.decode_head.align_corners': True, 'model.backbone.with_cp': True})
    words = ('predict', project.work / 'iter_4.pth', project.scene, '--config', project.config, '--out', 'map.tif')
    for printed in (project.test('--overwrite'), project.cli(*words)):
        assert "the config's: model.decode_head.align_corners was unset and is True." in printed


def joins(project):
    assert len(build_dataset(project)) == 4  # also without our runner
    paths, step = set(), TrainingStep.__call__
    project.monkeypatch.setattr(
        TrainingStep,
        '__call__',
        lambda self, batch, *args: paths.update(each.img_path for each in batch['data_samples']) or step(self, batch),
    )
    resumes_exactly(project, 'iter_2.pth', 'iter_4.pth')
    assert {path.split('/img_dir')[0] for path in paths} == {str(project.data[name]) for name in ('rgb', 'coarse')}
    assert load_model(project.work / 'iter_4.pth').card.resolution is None
    printed = project.cli.fails('train', project.config, '--data-root', project.data['deep'])  # only the first member's
    assert f'{project.data["deep"]} has the bands' in printed and f'but {project.data["coarse"]} has R, G, B' in printed

    def count_pixels():
        project.test()
        return np.array(project.metrics['protocols']['all_classes']['confusion_matrix'])

    joined = count_pixels()
    assert len(project.metrics['scenes']) == 6 and project.metrics['mIoU'] == project.curves['mIoU'][-1][1]
    project.write({})
    first = count_pixels()
    project.write({'data_root': '<coarse>'})
    np.testing.assert_array_equal(joined, first + count_pixels())


def joins_potsdam_and_vaihingen(project):
    for name, flags in (('potsdam', ('--bands', 'RGBIR')), ('vaihingen', ())):
        source = downloads.lay_out(getattr(downloads, name)(), 'inner zips', project.folder / f'{name} download')
        project.cli('prepare', name, source, '--out', project.folder / name, *flags)
    project.train()
    project.test()
    metrics = project.metrics
    assert (metrics['dataset'], metrics['protocol']) == ('potsdam+vaihingen', 'eroded_clutter_excluded')
    assert '2_13' in metrics['scenes'] and 'area2' in metrics['scenes']
    card = load_model(project.work / 'iter_4.pth').card
    assert (card.bands, card.resolution) == (['IR', 'R', 'G'], None)


def settles_norms_on_its_own_pipeline(project):
    seen = project.watch_backbone()
    project.train('--cfg-options', 'train_cfg.val_begin=9')
    assert [batch.shape[-1] for batch in seen] == [32] * 4 + [40] * 2


def mines_hard_pixels(network, thresh, project):
    """Compare with the same losses on labels in which all but the least probable pixels are ignored."""
    sampler = ('type=OHEMPixelSampler', 'min_kept=100', f'thresh={thresh}')
    head = nano(network, *(f'model.decode_head.sampler.{option}' for option in sampler)).decode_head
    head.loss_decode[0].balance = 0
    logits, batch = torch.randn(2, 5, 16, 16), samples(2, 16, 16)
    batch[0].gt_sem_seg.data[:, :4] = 255
    labels = torch.cat([sample.gt_sem_seg.data for sample in batch])
    true = logits.softmax(1).gather(1, labels[:, None] % 5)[:, 0].masked_fill(labels == 255, 2)
    is_kept = true < max(true.flatten().sort().values[200], thresh or 0)
    found = head.loss_by_feat(logits, batch)
    for loss in head.loss_decode:
        torch.testing.assert_close(found[loss.loss_name], loss(logits, labels.masked_fill(~is_kept, 255)))


def saves_the_best(project):
    keys = project.settings['default_hooks.checkpoint.save_best']
    project.train('--cfg-options', 'train_cfg.val_interval=2')
    for key in keys:
        best = max(project.curves[key], key=lambda point: point[1])
        assert [path.name for path in project.work.glob(f'best_{key}_*')] == [f'best_{key}_iter_{best[0]}.pth']
    stock = {'type': 'IoUMetric', 'iou_metrics': ['mIoU', 'mDice', 'mFscore'], 'nan_to_num': 0}
    project.write({'test_evaluator': stock})
    theirs = dict(re.findall(r'(\w+): ([\d.]+)', project.test().splitlines()[-1]))
    for key in set(keys) - {'OA', 'mF1', 'FWIoU'}:
        assert project.curves[key][-1][1] == pytest.approx(float(theirs[key]), abs=0.006)


def stops_early(project):
    project.train('--max-iters', 20, '--cfg-options', 'train_cfg.val_begin=1')
    assert len(project.curves['loss']) == 20
    project.train('--cfg-options', 'train_cfg.val_interval=1')
    assert len(project.curves['loss']) == 2
    project.test(checkpoint='iter_2.pth')
    project.run_tool('test.py', project.config, project.work / 'iter_2.pth', '--work-dir', project.work)
    assert (project.work / 'iter_2.pth').is_file()  # a test is not taken for a new training, which would move it


def agrees_with_scene_loops(project):
    learns(project)
    project.write({})
    project.test(checkpoint='iter_30.pth')
    assert project.curves['mIoU'][-1][1] == pytest.approx(project.metrics['mIoU'], abs=0.006)


def gives_our_confusion_matrix(project):
    project.train()
    project.test('--out', project.folder / 'out')
    names, _ = project.run_tool(
        'analysis_tools/confusion_matrix.py', project.config, project.folder / 'out', project.folder
    )
    assert (project.folder / 'confusion_matrix.png').is_file()
    predictions = [read_raster(path) for path in sorted((project.folder / 'out').iterdir(), key=lambda path: path.name)]
    matrix = names['calculate_confusion_matrix'](build_dataset(project, 'test'), predictions)
    assert matrix.tolist() == project.metrics['protocols']['all_classes']['confusion_matrix']


def counts_flops(project):
    if mmseg.__version__ == '1.2.2':
        pytest.skip('its get_flops.py fails on every config, since mmengine refuses a shape together with inputs')
    _, printed = project.run_tool('analysis_tools/get_flops.py', project.config, '--shape', 32)
    count = sum(weight.numel() for weight in build_model(project.load().model).parameters())
    assert f'Params: {count / 1000:.3f}'.rstrip('0') in printed and re.search(r'Flops: \d', printed)


def browses(project):
    out = project.folder / 'out'
    options = ('visualizer.alpha=0.0', 'visualizer.name=browsing', f'visualizer.save_dir={project.folder}')
    project.run_tool(
        'analysis_tools/browse_dataset.py', project.config, '--output-dir', out, '--not-show', '--cfg-options', *options
    )
    for name in SCENES['train']:
        picture = read_raster(out / f'{name}.tif')
        assert (picture[0] == RED).all() and (picture[2] == BLUE).all()


def plots_the_log(project):
    if not is_installed('seaborn'):  # the script takes only its style from it
        project.monkeypatch.setitem(sys.modules, 'seaborn', SimpleNamespace(set_style=lambda style: None))
    project.train()
    (log,) = project.work.rglob('scalars.json')
    names, _ = project.run_tool(
        'analysis_tools/analyze_logs.py', log, '--keys', 'loss', 'mIoU', '--out', project.folder / 'a.png'
    )
    (steps_logged,) = names['load_json_logs']([log])
    assert steps_logged[4]['mIoU'] == [project.curves['mIoU'][-1][1]] and (project.folder / 'a.png').is_file()


def benchmarks(project):
    project.train()
    project.write(
        {
            'test_dataloader.dataset': {
                '_delete_': True,
                'type': 'RepeatDataset',
                'times': 67,
                'dataset': member('coarse', 'val'),
            }
        }
    )
    seen = project.watch_backbone()
    project.run_tool(
        'analysis_tools/benchmark.py', project.config, project.work / 'iter_4.pth', '--work-dir', project.folder
    )
    (path,) = project.folder.glob('fps_*.json')
    assert json.loads(path.read_text())['average_fps'] > 0 and pop_order(seen) == 'RGB'


def recomputes(project, needs=None):
    if needs:
        pytest.importorskip(needs)
    plain = build_model(project.load().model).train()
    recomputed, images, saved = copy.deepcopy(plain), torch.randn(2, 3, 64, 64), []
    checkpoint_activations(recomputed)
    for model in (plain, recomputed):
        torch.manual_seed(1)
        saved.append([])
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved[-1].append(x.numel()) or x, lambda x: x):
            feats = model.backbone(images)
        sum(x.square().mean() for x in feats).backward()
    assert sum(saved[1]) < 0.6 * sum(saved[0])
    torch.testing.assert_close(recomputed.state_dict(), plain.state_dict())
    torch.testing.assert_close(*([weight.grad for weight in model.parameters()] for model in (recomputed, plain)))


def warns_of_memory(message, project):
    project.monkeypatch.setattr(Compute, 'free_memory', lambda compute: 1000)
    printed = project.train('--checkpoint-activations')
    assert message in printed and 'A step of 2 images needs' in printed and 'with a smaller --crop-size' in printed


def says_that_scores_are_of_training_data(project):
    printed = project.train()
    assert printed.index('overstate the accuracy') < printed.index('Iter(train)')
    assert 'These are the training scenes' in printed
    if project.settings.get('data_root'):
        assert 'These are the training scenes' in project.test() and project.metrics['trained_on']


def scores_only_those_scenes(project):
    project.train()
    project.test()
    assert list(project.metrics['scenes']) == ['s-1', 's'] and project.metrics['partial']


def weighs_classes(project):
    if mmseg.__version__ == '1.2.2':  # it looks up a weight for the label 255
        refused('ignored pixels', losses({'type': 'MaskedCrossEntropyLoss', 'class_weight': [1, 2, 1]}), project)
    else:
        learns(project)


def ignores_a_class(project):
    project.train('--max-iters', 30, '--cfg-options', 'train_cfg.val_interval=4')
    assert {
        int(value) for labels in predict_scenes(project, 'iter_30.pth').values() for value in np.unique(labels)
    } == {0, 1}


def backbone(**settings):
    return {'model.backbone': {'_delete_': True, **settings}}


def row(name, settings, check, *args, slow=True, **kwargs):
    return pytest.param(settings, partial(check, *args, **kwargs), id=name, marks=[pytest.mark.slow] * slow)


def error(name, settings, message, remedy, **kwargs):
    return row(f'refused: {name}', settings, refused, message, remedy, **kwargs)


BGR_LOADER = 'LoadImageFromFile'
PILLOW = {'type': BGR_LOADER, 'imdecode_backend': 'pillow', 'color_type': 'unchanged', 'to_float32': True}
SCALING_LOADER = {'type': 'LoadScaled', 'channel_order': 'rgb'}
DARKENED = trained_with(BGR_LOADER, 'UsersDarkening') | scored_with(BGR_LOADER, 'UsersDarkening')
SCALED = trained_with(SCALING_LOADER) | scored_with(SCALING_LOADER)
OHEM = {'model.decode_head.sampler': {'type': 'OHEMPixelSampler', 'min_kept': 600}}
TENSORBOARD = {'default_hooks.visualization.draw': True, 'visualizer.vis_backends': steps('TensorboardVisBackend')}
CONCAT = {
    'train_dataloader.dataset': concat(member('rgb'), member('coarse')),
    **{
        f'{stage}_dataloader.dataset': concat(member('rgb', 'val'), member('coarse', 'val'))
        for stage in ('val', 'test')
    },
}
ISPRS = {
    f'{stage}_dataloader.dataset': concat(
        member('', split, type='PotsdamSceneDataset', data_root='potsdam', bands=('IR', 'R', 'G')),
        member('', split, type='VaihingenSceneDataset', data_root='vaihingen'),
    )
    for stage, split in (('train', 'train'), ('val', 'val'), ('test', 'val'))
}
REPEAT = {'_delete_': True, 'type': 'RepeatDataset', 'times': 2, 'dataset': member('rgb')}
SCORES = ['mIoU', 'mF1', 'OA', 'FWIoU', 'aAcc', 'mAcc', 'mDice', 'mFscore', 'mPrecision', 'mRecall']
STOPPING = {'type': 'EarlyStoppingHook', 'monitor': 'mAcc', 'patience': 1, 'min_delta': 100}
STOCK_TTA = {
    'tta_model': {'_delete_': True, 'type': 'SegTTAModel'},
    'tta_pipeline': steps(
        BGR_LOADER,
        {
            'type': 'TestTimeAug',
            'transforms': [
                [{'type': 'RandomFlip', 'prob': prob} for prob in (0.0, 1.0)],
                steps('LoadAnnotations'),
                steps('PackSegInputs'),
            ],
        },
    ),
}
MIT = {'embed_dims': 8, 'num_layers': [1] * 4, 'num_heads': [1] * 4}
SEGFORMER = {
    **STOCK_PREPROCESSOR,
    **SWAP,
    **backbone(type='MixVisionTransformer', **MIT),
    'model.decode_head': {
        'type': 'SegformerHead',
        'in_channels': [8] * 4,
        'in_index': [0, 1, 2, 3],
        'norm_cfg': {'type': 'SyncBN'},
        'loss_decode': steps('CrossEntropyLoss'),
    },
}
AUXILIARY = {'type': 'FCNHead', 'in_channels': 8, 'channels': 8, 'num_classes': 3}
FLAT = {
    'data_root': '<flat>',
    **{f'{stage}_dataloader.dataset.metainfo.classes': list('abc') for stage in ('train', 'val', 'test')},
}

PARTS = [
    # Band order
    row('our loaders', {}, sees, 'RGB'),
    row('BGR in training', trained_with(BGR_LOADER), sees, 'RGB', slow=False),
    row('BGR in training, bgr_to_rgb', trained_with(BGR_LOADER) | SWAP, sees, 'RGB'),
    row('stock preprocessor, bgr_to_rgb', STOCK_PREPROCESSOR | SWAP, sees, 'RGB', slow=False),
    row(
        'stock preprocessor, BGR everywhere',
        STOCK_PREPROCESSOR | trained_with(PILLOW) | scored_with(PILLOW),
        sees,
        'RGB',
    ),
    row('BGR in testing, stock loops', scored_with(BGR_LOADER) | STOCK_LOOPS, sees, 'RGB'),
    row('BGR everywhere, bgr_to_rgb', trained_with(BGR_LOADER) | scored_with(BGR_LOADER) | SWAP, sees, 'RGB'),
    row('our model on a stock dataset', stock_datasets(BGR_LOADER), sees, 'RGB'),
    row('all stock', stock_datasets(BGR_LOADER) | STOCK_PREPROCESSOR | SWAP, sees, 'RGB'),
    row('all stock, no swap', stock_datasets(BGR_LOADER) | STOCK_PREPROCESSOR, sees, 'BGR'),
    row('rgb_to_bgr on purpose', {'model.data_preprocessor.rgb_to_bgr': True}, sees, 'BGR'),
    row(
        "Caffe's mean",
        trained_with(BGR_LOADER) | {'model.data_preprocessor.mean': MEAN[::-1].tolist()},
        sees,
        'BGR',
        mean=MEAN[::-1],
    ),
    *(
        row(
            f"a user's {order} loader{title}",
            settings({'type': 'UsersLoader', 'channel_order': order}),
            sees,
            'RGB',
            has_stock_inference=False,
        )
        for order in ('rgb', 'bgr')
        for title, settings in (('', trained_with), (' on a stock dataset', stock_datasets))
    ),
    row('LoadSingleRSImageFromFile', trained_with('LoadSingleRSImageFromFile') | SWAP, sees_rgb_through_gdal),
    row('bgr_to_rgb with no checkpoint', STOCK_PREPROCESSOR | SWAP, warns_without_a_checkpoint),
    row('an earlier checkpoint', STOCK_PREPROCESSOR | SWAP, keeps_an_earlier_versions_bgr),
    row(
        'PhotoMetricDistortion',
        {TRAIN_PIPELINE: steps('LoadScene', 'PhotoMetricDistortion', 'PackSegInputs')},
        distorts_as_in_mmseg,
        slow=False,
    ),
    error(
        'two test pipelines',
        {**scored_with(BGR_LOADER), 'test_pipeline': steps('LoadScene', 'PackSegInputs')},
        'as BGR in test_dataloader',
        scored_with(BGR_LOADER),
    ),
    error('a loader that drops bits', DEEP | trained_with(BGR_LOADER), "type='LoadScene'", trained_with('LoadScene')),
    error(
        'a loader that ignores bands=',
        {**trained_with(BGR_LOADER), **{f'{stage}_dataloader.dataset.bands': (2, 1, 3) for stage in ('train', 'val')}},
        "type='LoadScene'",
        trained_with('LoadScene'),
    ),
    error(
        '8-bit transforms',
        DEEP | trained_with('LoadScene', 'PhotoMetricDistortion'),
        'BandJitter',
        trained_with('LoadScene', 'BandJitter'),
    ),
    # Pipelines
    row(
        "mmseg's transforms",
        {
            TRAIN_PIPELINE: steps(
                BGR_LOADER,
                'LoadAnnotations',
                {'type': 'RandomResize', 'scale': (64, 64), 'ratio_range': (0.8, 1.2), 'keep_ratio': True},
                CROP,
                {'type': 'RandomFlip', 'prob': 0.5},
                {
                    'type': 'PhotoMetricDistortion',
                    'brightness_delta': 2,
                    'contrast_range': (1, 1),
                    'saturation_range': (1, 1),
                    'hue_delta': 1,
                },
                'PackSegInputs',
            )
        },
        learns,
    ),
    row(
        'Resize in a test pipeline',
        scored_with(BGR_LOADER, {'type': 'Resize', 'scale': (32, 32)}),
        warns,
        'has Resize, but whole scenes',
    ),
    error('CLAHE in a test pipeline', scored_with(BGR_LOADER, 'CLAHE'), 'has CLAHE', STOCK_LOOPS),
    error(
        'Normalize in training alone',
        trained_with(BGR_LOADER, {'type': 'Normalize', 'mean': [9, 9, 9], 'std': [2, 2, 2]}),
        'Only the training pipeline has Normalize',
        trained_with(BGR_LOADER),
    ),
    row('CLAHE in training alone', trained_with(BGR_LOADER, 'CLAHE'), warns, 'Only the training pipeline has CLAHE'),
    error("a user's preprocessing", DARKENED, 'has UsersDarkening', STOCK_LOOPS),
    error("a user's loader that rescales", SCALED, 'LoadScaled changes', STOCK_LOOPS),
    error("a user's preprocessor", own_preprocessor(False), 'does more than normalise', own_preprocessor(True)),
    row(
        "a user's preprocessor in mmseg's loops",
        own_preprocessor(False) | STOCK_LOOPS,
        says_that_predict_skips_the_preprocessor,
    ),
    *(
        row(f"a segmentor's own {name}", {'model.type': f'Own_{name}'}, predicts_only_class_one)
        for name in ('encode_decode', 'inference')
    ),
    row("a segmentor's own postprocess_result", {'model.type': 'UsersSegmentor'}, warns, 'will not run'),
    row('another network of the same shapes', {}, names_the_settings_of_another_network),
    row("a user's preprocessing in mmseg's loops", DARKENED | STOCK_LOOPS, warns, 'both have UsersDarkening'),
    row('weights for a backbone that drops its init_cfg', {}, loads_into_a_plain_module),
    error(
        'reduce_zero_label',
        {
            TRAIN_PIPELINE: steps(
                BGR_LOADER, {'type': 'LoadAnnotations', 'reduce_zero_label': True}, CROP, 'PackSegInputs'
            )
        },
        'Remove that argument',
        trained_with(BGR_LOADER),
    ),
    error(
        'no labels',
        STOCK_LOOPS | {'val_dataloader.dataset.pipeline': steps('LoadScene', 'PackSegInputs')},
        'loads no labels',
        scored_with('LoadScene'),
    ),
    row(
        "a benchmark's reduce_zero_label",
        {TRAIN_PIPELINE: steps(BGR_LOADER, {'type': 'LoadAnnotations', 'reduce_zero_label': True}, 'PackSegInputs')},
        reads_a_benchmarks_labels,
    ),
    error(
        'a resize for patches',
        {
            TRAIN_PIPELINE: steps(
                BGR_LOADER,
                'LoadAnnotations',
                {'type': 'RandomResize', 'scale': (16, 16), 'ratio_range': (0.5, 2.0), 'keep_ratio': True},
                CROP,
                'PackSegInputs',
            )
        },
        'by 0.12 to 0.5 times',
        {
            TRAIN_PIPELINE: steps(
                {'type': 'LoadRandomWindow', 'crop_size': 32, 'scale_range': (0.5, 2.0)}, 'PackSegInputs'
            )
        },
    ),
    error(
        'whole scenes of several sizes',
        {'train_dataloader.dataset': concat(*(member(name, 'val') for name in ('rgb', 'coarse')))},
        'cannot be batched',
        {'train_dataloader.batch_size': 1},
    ),
    error(
        'the same in validation',
        CONCAT | STOCK_LOOPS | {'val_dataloader.batch_size': 2},
        'cannot be batched',
        {'val_dataloader.batch_size': 1},
    ),
    # Inference
    row('MMSegInferencer and inference_model', {}, infers),
    row('the same on four bands of 16 bits', DEEP, infers, has_colour=False),
    # Hooks
    row('EMAHook', EMA, averages, slow=False),
    row('EMAHook and a signal', EMA | {'train_cfg.val_interval': 2}, survives_a_signal_in_validation),
    row('custom_hooks replaced', {'custom_hooks': []} | STOCK_LOOPS, keeps_our_hooks),
    row('TensorBoard', TENSORBOARD, draws_in_tensorboard),
    row('TensorBoard in stock loops', TENSORBOARD | STOCK_LOOPS, draws_in_tensorboard),
    row(
        'SegVisualizationHook',
        {'default_hooks.visualization': {'type': 'SegVisualizationHook', 'draw': True, 'interval': 1}},
        draws_with_mmsegs_hook,
    ),
    error(
        'SegVisualizationHook on 16 bits',
        DEEP | {'default_hooks.visualization': {'type': 'SegVisualizationHook', 'draw': True}},
        'SceneVisualizationHook',
        {'default_hooks.visualization.type': 'SceneVisualizationHook'},
    ),
    row('save_best', {'default_hooks.checkpoint.save_best': SCORES}, saves_the_best),
    row(
        "save_best in mmengine's hook",
        {'default_hooks.checkpoint.type': 'CheckpointHook', 'default_hooks.checkpoint.save_best': ['mFscore', 'mIoU']},
        saves_the_best,
    ),
    row('early stopping', {'custom_hooks': [STOPPING]}, stops_early),
    error(
        'an unknown save_best',
        {'default_hooks.checkpoint.save_best': 'mJaccard'},
        'mFscore',
        {'default_hooks.checkpoint.save_best': 'mFscore'},
    ),
    error(
        'a misspelt save_best',
        {'default_hooks.checkpoint.save_best': 'miou'},
        'Use one of mIoU',
        {'default_hooks.checkpoint.save_best': 'mIoU'},
        slow=False,
    ),
    error(
        'a score that IoUMetric lacks',
        STOCK_LOOPS | {'default_hooks.checkpoint.save_best': 'mFscore'},
        "add 'mFscore'",
        {'val_evaluator.iou_metrics': ['mIoU', 'mFscore']},
    ),
    error(
        'an unknown monitor',
        {'custom_hooks': [{**STOPPING, 'monitor': 'val_loss'}]},
        "monitor='val_loss'",
        {'custom_hooks': [STOPPING]},
    ),
    # Loops. The two training scenes are covered by eight crops, which is four batches.
    row('epochs', EPOCHS, runs_epochs, 4, slow=False),
    row('epochs of a repeated dataset', EPOCHS | {'train_dataloader.dataset': REPEAT}, runs_epochs, 8),
    row('epochs of a given length', EPOCHS | {'train_dataloader.num_batch_per_epoch': 2}, runs_epochs, 2),
    row('a signal within an epoch', EPOCHS, resumes_within_an_epoch, 5),
    row("a signal in an epoch's last step", EPOCHS, resumes_within_an_epoch, 7),
    row(
        'epochs with an inherited schedule',
        {'train_cfg': {'type': 'EpochBasedTrainLoop', 'max_epochs': 2}},
        warns,
        'ends at iteration 4, but the epochs end at 8',
    ),
    error(
        'epochs of InfiniteSampler',
        EPOCHS | {'train_dataloader.sampler.type': 'InfiniteSampler'},
        'never ends',
        {'train_dataloader.sampler.type': 'DefaultSampler'},
    ),
    error(
        'a schedule by epochs',
        {'param_scheduler': steps('PolyLR')},
        'by_epoch=False',
        {'param_scheduler': [{'type': 'PolyLR', 'by_epoch': False}]},
    ),
    error(
        'InfiniteSampler',
        {'train_dataloader.sampler.type': 'InfiniteSampler'},
        'IterBasedTrainLoop',
        {'train_cfg.type': 'IterBasedTrainLoop'},
    ),
    row('stock loops and IoUMetric', STOCK_LOOPS | {'train_cfg.type': 'IterBasedTrainLoop'}, agrees_with_scene_loops),
    error(
        'a stock dataset in our loop',
        stock_datasets(BGR_LOADER) | {'val_cfg.type': 'SceneValLoop'},
        "type='ValLoop'",
        STOCK_LOOPS,
    ),
    error('SegTTAModel in our loop', STOCK_TTA, "type='TestLoop'", STOCK_LOOPS, command='test', flags=['--tta']),
    error('SceneTTAModel in a stock loop', STOCK_LOOPS, 'SegTTAModel', STOCK_TTA, command='test', flags=['--tta']),
    # Datasets
    row('ConcatDataset', CONCAT, joins),
    row('Potsdam and Vaihingen', ISPRS | {'model.decode_head.num_classes': 6}, joins_potsdam_and_vaihingen),
    row(
        'SettleNormsHook on a ConcatDataset',
        CONCAT
        | {
            'custom_hooks': [
                {
                    'type': 'SettleNormsHook',
                    'batches': 2,
                    'pipeline': steps({'type': 'LoadRandomWindow', 'crop_size': 40}, 'PackSegInputs'),
                }
            ]
        },
        settles_norms_on_its_own_pipeline,
    ),
    error(
        'other bands in a ConcatDataset',
        {'train_dataloader.dataset': concat(member('rgb'), member('coarse', bands=(3, 2, 1)))},
        'has the bands R, G, B, but',
        {'train_dataloader.dataset.ignore_keys': ['bands']},
        slow=False,
    ),
    error(
        'other classes in a ConcatDataset',
        {'train_dataloader.dataset': concat(member('rgb'), member('coarse', metainfo={'classes': list('abc')}))},
        'has a, b, c',
        {'train_dataloader.dataset': CONCAT['train_dataloader.dataset']},
    ),
    error(
        'other bands in validation',
        {'val_dataloader.dataset.bands': (3, 2, 1)},
        'Training and validation differ',
        {'train_dataloader.dataset.bands': (3, 2, 1)},
    ),
    row('no split folders', FLAT, says_that_scores_are_of_training_data),
    row('a scene in both splits', {'val_dataloader.dataset.scenes': ['a', 's']}, says_that_scores_are_of_training_data),
    row('indices', {'test_dataloader.dataset.indices': 2}, scores_only_those_scenes),
    # Heads, losses and optimisers
    *(
        row(f'OHEM in {name}, thresh {thresh}', {}, mines_hard_pixels, name, thresh, slow=False)
        for name in NETWORKS
        for thresh in (None, 0.3)
    ),
    row('OHEM in a stock head', OHEM | STOCK_HEAD, learns),
    row('Lovasz and Dice', losses({'type': 'LovaszLoss', 'reduction': 'none'}, 'DiceLoss', 'CrossEntropyLoss'), learns),
    row('SegFormer with SyncBN', SEGFORMER, learns),
    row(
        'an auxiliary head, AmpOptimWrapper',
        {'model.auxiliary_head': AUXILIARY, 'optim_wrapper.type': 'AmpOptimWrapper'},
        learns,
        messages=('aux.loss_ce', 'bf16'),
    ),
    row(
        'class_weight',
        STOCK_HEAD | losses({'type': 'CrossEntropyLoss', 'class_weight': [1.0, 2.0, 1.0]}),
        weighs_classes,
    ),
    error(
        "IoUMetric's ignore_index",
        {'val_evaluator.type': 'IoUMetric', 'val_evaluator.ignore_index': 2},
        'as errors',
        {'val_evaluator.ignore_index': 255},
    ),
    row('ignore_index', {'model.decode_head.ignore_index': 2}, ignores_a_class),
    error(
        "OHEM with mmseg's Dice", OHEM | losses('DiceLoss'), 'DiceLoss with OHEMPixelSampler', losses('SoftmaxDiceLoss')
    ),
    error(
        'ignore_index in a stock loss',
        STOCK_HEAD | losses('CrossEntropyLoss') | {'model.decode_head.ignore_index': 2},
        'ignored pixels',
        losses('MaskedCrossEntropyLoss'),
    ),
    error(
        'too few class weights',
        losses({'type': 'CrossEntropyLoss', 'class_weight': [1.0, 2.0]}),
        'cannot compute CrossEntropyLoss',
        losses({'type': 'MaskedCrossEntropyLoss', 'class_weight': [1, 2, 3]}),
    ),
    error(
        'padding as a class',
        {'model.data_preprocessor.seg_pad_val': 0},
        'padding as a class',
        {'model.data_preprocessor.seg_pad_val': 255},
    ),
    error(
        'layer decay on a ResNet',
        {
            'optim_wrapper': {
                'constructor': 'LearningRateDecayOptimizerConstructor',
                'paramwise_cfg': {'num_layers': 2, 'decay_rate': 0.9},
            }
        },
        'custom_keys',
        {'optim_wrapper': {'paramwise_cfg': {'custom_keys': {'backbone': {'lr_mult': 0.1}}}}},
    ),
    # mmseg's analysis tools
    row('confusion_matrix.py', {}, gives_our_confusion_matrix),
    row('get_flops.py', {}, counts_flops),
    row('browse_dataset.py', {}, browses),
    row('browse_dataset.py with BGR', trained_with(BGR_LOADER), browses),
    row('analyze_logs.py', {}, plots_the_log),
    row('benchmark.py', {}, benchmarks),
    # --checkpoint-activations
    row(
        'recomputing Swin',
        backbone(
            type='SwinTransformer', embed_dims=8, depths=(2, 2), num_heads=(1, 1), strides=(4, 2), out_indices=(0, 1)
        ),
        recomputes,
        slow=False,
    ),
    row(
        'recomputing ViT',
        backbone(
            type='VisionTransformer', img_size=64, patch_size=8, embed_dims=16, num_layers=3, num_heads=2, drop_rate=0.1
        ),
        recomputes,
    ),
    row('recomputing MiT', backbone(type='MixVisionTransformer', **MIT), recomputes),
    row('recomputing MobileNetV2', backbone(type='MobileNetV2', widen_factor=0.25), recomputes),
    row('recomputing UNet', backbone(type='UNet', base_channels=4), recomputes),
    row(
        "recomputing mmpretrain's ConvNeXt",
        backbone(
            type='mmpretrain.ConvNeXt', arch={'depths': [2] * 4, 'channels': [8] * 4}, gap_before_final_norm=False
        ),
        recomputes,
        needs='torchvision',
    ),
    *(
        row(f"recomputing timm's {name}", backbone(type='TimmEncoder', name=name), recomputes, needs='timm')
        for name in ('resnet18', 'tf_efficientnet_lite0', 'convnext_atto', 'vit_tiny_patch16_224')
    ),
    row("recomputing a user's backbone", backbone(type='UsersBackbone', has_blocks=True), recomputes, slow=False),
    row('the memory warning', backbone(type='UsersBackbone', has_blocks=True), warns_of_memory, 'Recomputing 2 blocks'),
    row(
        'a backbone without blocks',
        backbone(type='UsersBackbone', has_blocks=False),
        warns_of_memory,
        'cannot recompute UsersBackbone',
    ),
]


@pytest.mark.parametrize(('settings', 'check'), PARTS)
def test_a_part_of_mmseg(settings, check, datasets, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ('engine.hooks.visualization.save_curves', 'evaluation.report.render_report'):
        monkeypatch.setattr(f'mmrs.{name}', lambda *args: '')  # other tests hold these charts, which are slow to draw
    # So are mmengine's formatting of the config and its look at the environment, several times a run.
    monkeypatch.setattr(Config, 'pretty_text', property(lambda config: f'# {config.filename}'))
    monkeypatch.setattr('mmengine.runner.runner.collect_env', dict)
    project = Project(tmp_path, datasets, cli, monkeypatch)
    project.settings = settings
    project.write(settings)
    check(project)
