"""``mmrs fit --from``, on synthetic scenes in which colour gives the class away."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import torch
from affine import Affine

import mmrs
from mmrs.apis import export_model
from mmrs.autofit import planner
from mmrs.autofit.earlier import EarlierModel
from mmrs.autofit.improvement import load_converted_catalog
from mmrs.cli import main
from mmrs.common.config import load_config
from mmrs.engine import TimedTrainLoop
from mmrs.geo.pixel_grid import transform_shapes
from mmrs.models import DistillationLoss

from ..helpers import UTM, blocky_labels, painted, read_raster, write_raster

ELSEWHERE = {**UTM, 'transform': Affine(0.5, 0, 410000, 0, -0.5, 5800000)}
YELLOW = np.array([220, 200, 30])[:, None]
WIDE = """
_base_ = {base!r}
model = dict(
    backbone=dict(stem_channels=24, base_channels=24),
    decode_head=dict(_delete_=True, type='SceneFCNHead', in_channels=24, channels=32, num_convs=1, kernel_size=1,
                     concat_input=False, dropout_ratio=0, num_classes=3, norm_cfg=dict(type='BN')),
)
val_cfg = val_dataloader = val_evaluator = None
"""


class Planned(Exception):
    pass


@pytest.fixture(autouse=True)
def clock(monkeypatch, tmp_path):
    """Each iteration takes a minute, and those in the returned set are interrupted."""
    stops, run_iter = set(), TimedTrainLoop.run_iter

    def run_iter_or_stop(self, batch):
        if self.iter in stops:
            self._on_signal(signal.SIGINT, None)
        run_iter(self, batch)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(TimedTrainLoop, '_seconds_since_last_look', lambda self: 60)
    monkeypatch.setattr(TimedTrainLoop, 'run_iter', run_iter_or_stop)
    monkeypatch.setattr(planner, 'measure_speed', lambda *_: planner.Speed(15, 0))
    return stops


@pytest.fixture(scope='module')
def alone(tiny, tmp_path_factory):
    """The tiny model, without a trace of its data."""
    return export_model(tiny.checkpoint, tmp_path_factory.mktemp('alone') / 'model.pth')


@pytest.fixture(scope='module')
def wide(tiny, tmp_path_factory):
    """A checkpoint on the tiny data. The tiny model's eight channels may not tell an unseen colour from a known one."""
    work = tmp_path_factory.mktemp('wide')
    (work / 'wide.py').write_text(WIDE.format(base=str(tiny.config)))
    assert main(['train', str(work / 'wide.py'), '--work-dir', str(work)]) == 0
    return work / 'iter_40.pth'


@pytest.fixture
def plan(cli, monkeypatch):
    """A function that runs a fit up to its first step, and returns its config and what it printed."""

    def stop(*_):
        raise Planned

    def run(*words, out='fit'):
        with monkeypatch.context() as patch, pytest.raises(Planned):
            patch.setattr('mmrs.autofit.pipeline.run_stage', stop)
            cli('fit', *words, '--out', out)
        return load_config(f'{out}/config.py'), ''.join(cli.capture.readouterr())

    return run


def write_new_imagery(class_name='class_2'):
    """Write two scenes in which class 2 is yellow and not blue. Some of its blocks are corrections, as polygons."""
    boxes, truths = [], {}
    for number, split in enumerate(('train', 'val')):
        truths[split] = labels = blocky_labels(96, 96, seed=number, block=16)
        pixels = painted(labels)
        pixels[:, labels == 2] = YELLOW + np.random.default_rng(0).integers(-25, 25, (3, np.sum(labels == 2)))
        transform = Affine(0.5, 0, 410000 + 100 * number, 0, -0.5, 5800000)
        write_raster(f'new/{split}/{split}.tif', pixels, crs=UTM['crs'], transform=transform)
        corners = 16 * np.argwhere(labels[::16, ::16] == 2)[::2]
        boxes += [transform_shapes(shapely.box(x, y, x + 16, y + 16), transform) for y, x in corners]
    names = np.array([class_name] * len(boxes), object)
    pyogrio.raw.write('fixes.gpkg', shapely.to_wkb(boxes), [names], ['class'], geometry_type='Polygon', crs=UTM['crs'])
    return ('--images', 'new', '--labels', 'fixes.gpkg'), truths['val']


@pytest.mark.slow
def test_a_model_gains_objects_and_then_keeps_them(cli, alone):
    words, _ = write_new_imagery()
    cli('fit', '--from', alone, *words, '--objects', 'class_2', '--out', 'first', '--minutes', 4)
    assert json.loads(Path('first/metrics.json').read_bytes())['objects']['from_regions'] is False
    cli('fit', '--from', 'first', *words, '--out', 'second', '--minutes', 4)
    assert 'objects' not in json.loads(Path('second/metrics.json').read_bytes())
    mmrs.predict_scene('second/model.pth', 'new/val/val.tif', 'map.tif')
    assert set(read_raster('map.tif')[read_raster('map.objects.tif') > 0]) <= {2}
    assert mmrs.load_model('second/model.pth').card.objects == [2]


def accuracy(model, scene, labels):
    return 100 * np.mean(read_raster(mmrs.predict_scene(model, scene, 'map.tif', overwrite=True)) == labels)


def old_accuracy(model, tiny):
    return accuracy(model, tiny.data / 'img_dir/val/val0.tif', read_raster(tiny.data / 'ann_dir/val/val0.tif'))


@pytest.mark.parametrize('has_data', [pytest.param(True, marks=pytest.mark.slow), False])
def test_corrections_of_one_class_help_on_new_imagery_and_cost_little_on_the_old(cli, tiny, wide, has_data):
    (words, truth), alone = write_new_imagery(), export_model(wide, 'alone.pth')
    printed = cli('fit', '--from', wide if has_data else alone, *words, '--out', 'fit', '--minutes', 120)
    before, after = (accuracy(model, 'new/val/val.tif', truth) for model in (alone, 'fit/model.pth'))
    assert after > before + 15
    assert old_accuracy('fit/model.pth', tiny) > old_accuracy(alone, tiny) - 1.5
    assert mmrs.load_model('fit/model.pth').classes == mmrs.load_model(alone).classes

    metrics = json.loads(Path('fit/metrics.json').read_bytes())
    new, *old = metrics['before_and_after']
    assert new['after']['OA'] == pytest.approx(metrics['OA']) and new['before']['OA'] < new['after']['OA']
    assert ('Mixing in the earlier data' in printed) == ('on the earlier data (3 scenes)' in printed) == has_data
    assert len(old) == has_data and 'independent' not in printed and 'too short' not in printed
    assert 'Before and after, on the new data' in Path('fit/report.html').read_text()


@pytest.mark.slow
def test_a_class_is_added_and_the_fit_resumes_after_a_move_and_can_be_improved_again(cli, tiny, alone, clock, plan):
    words, truth = write_new_imagery('sand')
    shutil.copy(tiny.checkpoint, 'first.pth')
    words = 'fit', '--from', 'first.pth', *words, '--minutes', 150, '--out'
    clock.add(3)
    with pytest.raises(SystemExit):
        cli(*words, 'begun')
    Path('begun').rename('fit')
    assert 'Resumed at iteration 4' in cli(*words, 'fit')
    model = mmrs.load_model('fit/model.pth')
    assert model.classes == ['class_0', 'class_1', 'class_2', 'sand'] and model.card.codes == [[0], [1], [2], [3]]
    assert accuracy(model, 'new/val/val.tif', np.where(truth == 2, 3, truth)) > 80
    assert old_accuracy(model, tiny) > old_accuracy(alone, tiny) - 1.5

    shutil.copy(alone, 'first.pth')
    assert 'different settings: from_model' in cli.fails(*words, 'fit')
    config, _ = plan(tiny.data, '--from', 'fit', out='third')
    members = config.train_dataloader.dataset.datasets
    assert [(Path(each.data_root).resolve(), each.class_indices) for each in members] == [
        (tiny.data.resolve(), [0, 1, 2]),
        (Path('fit/data').resolve(), [3]),
    ]


@pytest.mark.slow
def test_a_class_that_got_worse_and_a_short_run_are_warned_of(cli, tiny):
    labels = blocky_labels(64, 64, block=16)
    write_raster('mask.png', labels.clip(min=1))  # which contradicts the earlier labels
    words = (
        '--images',
        write_raster('new.tif', painted(labels), **ELSEWHERE),
        '--labels',
        'mask.png',
        '--val-fraction',
        0,
    )
    printed = cli('fit', '--from', tiny.checkpoint, *words, '--out', 'fit', '--minutes', 50)
    caveats = json.loads(Path('fit/metrics.json').read_bytes())['caveats']
    assert any(text.startswith('On the earlier data, the IoU got worse for class_0 (') for text in caveats)
    assert 'warning: On the earlier data' in printed and 'warning: This fit was too short to trust: it took' in printed


def test_bands_classes_and_unlabelled_pixels_are_read_in_the_models_terms(plan, alone):
    labels = blocky_labels(64, 64, block=16)
    with rasterio.open(write_raster('bgr.tif', painted(labels)[::-1].copy(), **ELSEWHERE), 'r+') as raster:
        raster.descriptions = 'blue', 'green', 'red'
    write_raster('mask.png', np.array([9, 7, 8], np.uint8)[labels])
    Path('classes.csv').write_text('name,value\nCLASS_1,7\nbackground,8\nclass_0,9\n')
    words = '--images', 'bgr.tif', '--labels', 'mask.png', '--classes', 'classes.csv', '--val-fraction', 0
    config, printed = plan('--from', alone, *words)
    (scene,) = load_converted_catalog(config.train_dataloader.dataset.datasets[0].to_dict()).scenes
    np.testing.assert_array_equal(scene.read_pixels()[0], painted(labels))
    np.testing.assert_array_equal(scene.read_labels(), np.where(labels == 2, 255, labels))
    assert config.test_evaluator.caveats[0].startswith('The scored labels have no class_2.')
    assert 'matched by name' in printed and 'no class background, so those pixels count as unlabelled' in printed


def test_declared_units_are_converted_to_the_models(plan, alone):
    labels = blocky_labels(64, 64, block=16)
    content = torch.load(alone, weights_only=True)
    for band in content['meta']['card']['imagery']['bands']:
        band.update(scale=0.004, offset=0.0)
    torch.save(content, 'scaled.pth')
    with rasterio.open(
        write_raster('new.tif', 40 * painted(labels).astype(np.uint16) + 1000, **ELSEWHERE), 'r+'
    ) as new:
        new.scales, new.offsets = [0.0001] * 3, [-0.1] * 3
    words = '--images', 'new.tif', '--labels', write_raster('mask.png', labels), '--val-fraction', 0
    config, _ = plan('--from', 'scaled.pth', *words)
    (scene,) = load_converted_catalog(config.train_dataloader.dataset.datasets[0].to_dict()).scenes
    np.testing.assert_allclose(scene.read_pixels()[0], painted(labels), atol=0.01)


def test_a_model_that_was_trained_on_bgr_keeps_its_map(cli, tiny, alone):
    content = torch.load(alone, weights_only=True)
    card, weights = content['meta']['card'], content['state_dict']
    card.update(reverse_bands=True)
    weights['backbone.conv1.weight'] = weights['backbone.conv1.weight'].flip(1)
    torch.save(content, 'bgr.pth')
    assert old_accuracy('bgr.pth', tiny) == pytest.approx(old_accuracy(alone, tiny), abs=0.1)
    cli('fit', tiny.data, '--from', 'bgr.pth', '--out', 'fit', '--minutes', 5)
    assert old_accuracy('fit/model.pth', tiny) > old_accuracy(alone, tiny) - 1.5


def test_the_earlier_data_is_used_only_if_it_is_what_the_model_was_trained_on(plan, tiny, alone, caplog):
    shutil.copytree(tiny.data, 'data')
    plan('data', '--from', alone)
    shutil.copy(alone, 'fit/model.pth')
    assert [data.root.resolve() for data in EarlierModel('fit').data] == [Path('data').resolve()]
    config, printed = plan(
        tiny.data, '--from', 'fit', '--minutes', 100, out='next'
    )  # the first round's is still absent
    assert 'Some of the earlier data is not at hand' in printed and config.custom_hooks[-1].replay_crops
    assert config.train_dataloader.sampler.turns[::2] == [0, 1]

    manifest = json.loads(Path('data/dataset.json').read_bytes())
    manifest['splits']['train'].pop()
    Path('data/dataset.json').write_text(json.dumps(manifest))
    config, printed = plan(tiny.data, '--from', 'fit', out='second')
    assert 'has been prepared again since' in printed and 'not at hand' in printed and config.earlier_data == []

    with open('fit/config.py', 'a') as file:
        file.write("\nopen('ran', 'w')\n")
    shutil.rmtree('data')
    assert EarlierModel('fit').data == [] and not Path('ran').exists()


def test_scores_on_imagery_that_the_other_data_trains_on_get_a_caveat(plan, tiny):
    write_raster('images/val/a.tif', painted(labels := blocky_labels(40, 40)), **UTM)
    write_raster('images/train/b.tif', painted(labels), **ELSEWHERE)
    for name in ('val/a', 'train/b'):
        write_raster(f'masks/{name}.png', labels)
    config, _ = plan('--from', tiny.checkpoint, '--images', 'images', '--labels', 'masks')
    (caveat,) = config.test_evaluator.caveats
    assert caveat.startswith('The earlier data trains on the imagery of the new val scenes a,')


def test_what_cannot_be_improved_is_refused(cli, tiny, alone):
    def refusal(*words, out='fit'):
        return cli.fails('fit', *words, '--out', out)

    assert '--encoder cannot apply' in refusal(tiny.data, '--from', alone, '--encoder', 'resnet18')
    assert 'is an ONNX file' in refusal(tiny.data, '--from', 'model.onnx')
    assert 'no such checkpoint' in refusal(tiny.data, '--from', 'absent.pth')
    assert 'has no model.pth' in refusal(tiny.data, '--from', tiny.data)
    assert 'which it starts from' in refusal(tiny.data, '--from', alone, '--overwrite', out=alone.parent)
    assert not Path('fit').exists() and alone.is_file()

    labels = blocky_labels(40, 40)
    write_raster('mask.png', labels)
    write_raster('binary.png', 255 * (labels == 1).astype(np.uint8))
    for pixels, mask, message in (
        (painted(labels)[:1], 'mask.png', "Prepare the data with the model's bands"),
        (painted(labels).astype(np.uint16), 'mask.png', 'was trained on uint8, and'),
        (painted(labels), 'binary.png', 'which of those, if any, is foreground'),
    ):
        words = '--images', write_raster('image.tif', pixels), '--labels', mask, '--val-fraction', 0, '--overwrite'
        assert message in refusal('--from', alone, *words)


def test_every_other_crop_is_a_replayed_one_without_labels_even_in_batches_of_one(cli, plan, tiny, alone, monkeypatch):
    config, _ = plan(tiny.data, '--from', alone, '--minutes', 100)
    assert config.custom_hooks[-1].replay_crops == 2 and config.train_cfg.max_iters < config.train_cfg.minutes - 10
    has_labels, forward = [], DistillationLoss.forward

    def record(self, logits, labels, **options):
        has_labels.extend((labels != 255).flatten(1).any(1).tolist())
        return forward(self, logits, labels, **options)

    monkeypatch.setattr(DistillationLoss, 'forward', record)
    cli('train', 'fit/config.py', '--max-iters', 2, '--accumulate', 4, '--work-dir', 'work')
    assert has_labels[::2] == [True, False] * 4  # SCSM takes the loss twice


def test_the_bands_of_the_earlier_model_are_remembered(bench, plan):
    labels = blocky_labels(40, 40)
    write_raster('mask.png', labels)
    write_raster('image.tif', np.concatenate([painted(labels)] * 2)[:5], **UTM)
    sources = '--images image.tif --labels mask.png --val-fraction 0'
    model = export_model(bench.prepare(f'{sources} --bands 5,1,2').train(), 'model.pth')
    plan('--from', model, *sources.split())
    assert json.loads(Path('fit/data/dataset.json').read_bytes())['bands'] == bench.manifest['bands']
