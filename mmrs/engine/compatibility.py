"""Checking before a run's first step that its datasets, loops, losses and hooks can work together."""

import copy
import re
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from mmengine.hooks import CheckpointHook, EarlyStoppingHook
from mmengine.model import BaseTTAModel
from mmengine.runner import EpochBasedTrainLoop, Runner
from mmengine.structures import PixelData
from mmseg.datasets import MultiImageMixDataset
from mmseg.engine import SegVisualizationHook
from mmseg.evaluation import IoUMetric
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.structures import SegDataSample

from ..common.advice import advise
from ..common.config import type_name
from ..common.errors import InputError, first_line, format_list
from ..common.limits import IGNORE
from ..datasets.pipelines import is_users_own
from ..datasets.wrappers import describe_mismatch, holds_scenes, list_members, merge_catalogs
from ..evaluation.metric import SceneMetric
from ..evaluation.results import MONITORED_METRICS
from ..models.decode_heads.base import SyncFreeLossHead
from ..models.segmentors import SceneTTAModel
from .band_order import is_stock_run
from .checkpointing import flatten_schedulers, unwrap_model
from .input_checks import check_pipeline, check_scoring_input, check_training_input
from .loops.train_loops import EpochWindowLoop
from .preflight import list_heads

_IOU_METRIC_KEYS = {
    'mIoU': ('mIoU', 'mAcc'),
    'mDice': ('mDice', 'mAcc'),
    'mFscore': ('mFscore', 'mPrecision', 'mRecall'),
}
_PROBE_SIZE = 8  # the side of the dummy labels


def _list_metric_keys(metric: Any) -> list[str] | None:
    """Return the scores that a metric can report, or None for a metric that is not known."""
    if isinstance(metric, SceneMetric):
        return list(MONITORED_METRICS)
    if type(metric) is not IoUMetric:
        return None
    groups = [metric.metrics] if isinstance(metric.metrics, str) else metric.metrics
    if unknown := set(groups) - set(_IOU_METRIC_KEYS):
        raise InputError(
            f'IoUMetric has no {format_list(unknown)}. Its iou_metrics are {format_list(_IOU_METRIC_KEYS)}.'
        )
    keys = dict.fromkeys(['aAcc', *(key for group in groups for key in _IOU_METRIC_KEYS[group])])
    return [f'{metric.prefix}/{key}' if metric.prefix else key for key in keys]


def with_known_rule(hook: Any) -> Any:
    """Return a hook's config with ``rule='greater'`` if it follows only our scores, which mmengine may not know."""
    if not isinstance(hook, dict) or type_name(hook) not in ('CheckpointHook', 'EarlyStoppingHook') or hook.get('rule'):
        return hook
    keys = hook.get('save_best') or hook.get('monitor') or ()
    is_known = keys and set([keys] if isinstance(keys, str) else keys) <= set(MONITORED_METRICS)
    return {**hook, 'rule': 'greater'} if is_known and 'less_keys' not in hook else hook


def _list_monitored(runner: Runner) -> Iterator[tuple[str, str]]:
    """Yield each validation score that something depends on, after the setting that names it."""
    for hook in runner.hooks:
        if isinstance(hook, CheckpointHook):
            yield from (('save_best', key) for key in hook.save_best or () if key != 'auto')
        elif isinstance(hook, EarlyStoppingHook) and not is_stock_run(runner):  # mmseg would only warn
            yield "EarlyStoppingHook's monitor", hook.monitor
    for scheduler in flatten_schedulers(runner.param_schedulers):
        if hasattr(scheduler, 'monitor'):
            yield f"{type(scheduler).__name__}'s monitor", scheduler.monitor


def _provide_monitored_scores(runner: Runner) -> None:
    """Make a ``SceneMetric`` report the scores that hooks monitor, or raise an error if no metric can."""
    monitored = list(_list_monitored(runner))
    if runner.val_loop is None:
        for setting, key in monitored:
            runner.logger.warning(f'{setting}={key!r} has no effect, since the config has no validation.')
        return
    metrics = getattr(runner.val_loop.evaluator, 'metrics', [None])
    offers = [_list_metric_keys(metric) for metric in metrics]
    ours = next((metric for metric in metrics if isinstance(metric, SceneMetric)), None)
    from_others = {
        key for metric, keys in zip(metrics, offers, strict=True) if metric is not ours for key in keys or ()
    }
    for setting, key in monitored:
        if key in from_others:
            continue
        if ours and key in MONITORED_METRICS:
            ours.reported += [key] * (key not in ours.reported)
        elif None not in offers:
            known = format_list((key for keys in offers for key in keys or ()), 20)
            group = next((group for group, keys in _IOU_METRIC_KEYS.items() if key in keys), None)
            addition = f", or add {group!r} to IoUMetric's iou_metrics" if group else ''
            raise InputError(f'{setting}={key!r} is not a score that validation gives. Use one of {known}{addition}.')
    if ours:  # mmengine refuses two metrics that report under one name
        ours.reported = [key for key in ours.reported if key not in from_others]


def _check_batch_sizes(loader: Any, name: str, padded_size: Any) -> None:
    """Check that whole images, if the pipeline leaves them whole, are of one size and so can be batched."""
    members = list_members(loader.dataset)
    transforms = [step for member in members for step in member.pipeline.transforms]
    may_resize = any(
        is_users_own(step) or re.search('Crop|Window|Resize|Pad|Aug', type(step).__name__) for step in transforms
    )
    if may_resize or (loader.batch_size or 1) == 1 or isinstance(loader.dataset, MultiImageMixDataset):
        return
    height, width = padded_size or (0, 0)
    sizes = {
        (max(scene.height, height), max(scene.width, width)) for member in members for scene in member.catalog.scenes
    }
    if len(sizes) > 1:
        remedy = "Crop them, with dict(type='LoadRandomWindow', crop_size=...), or set" if 'train' in name else 'Set'
        raise InputError(f'The scenes of {name} differ in size, so they cannot be batched. {remedy} batch_size=1.')


def _check_metrics(loop: Any) -> None:
    """Check that ``IoUMetric`` leaves out the pixels that the dataset ignores."""
    dataset = loop.dataloader.dataset
    for metric in getattr(loop.evaluator, 'metrics', ()):
        if not isinstance(metric, IoUMetric) or metric.ignore_index == IGNORE:
            continue
        scenes = [scene for scene in merge_catalogs(dataset).scenes if scene.labels]
        if scenes and (any('eroded' in scene.labels for scene in scenes) or _has_unlabelled_pixels(dataset, None)):
            raise InputError(
                f"IoUMetric has ignore_index={metric.ignore_index}, so it would count the dataset's ignored pixels, "
                f'which are {IGNORE}, as errors. Remove it. For ISPRS, SceneMetric scores with and without clutter.'
            )


def _check_visualisation(runner: Runner, dataset: Any) -> None:
    metainfo = dataset.metainfo
    is_drawing = any(isinstance(hook, SegVisualizationHook) and hook.draw for hook in runner.hooks)
    if is_drawing and (metainfo['dtype'] != 'uint8' or len(metainfo['bands']) not in (1, 3)):
        raise InputError(
            f'SegVisualizationHook draws only 8-bit colour or grey, but the dataset has the {metainfo["dtype"]} bands '
            f"{format_list(metainfo['bands'])}. Set default_hooks.visualization.type='SceneVisualizationHook'."
        )


def check_scene_loop(runner: Runner, stage: str, loop: Any) -> None:
    """Check the parts of a config that a ``SceneValLoop`` or ``SceneTestLoop`` depends on."""
    dataset = loop.dataloader.dataset
    stock_loop = f"{stage}_cfg=dict(type='{stage.title()}Loop')"
    if not holds_scenes(dataset):
        kind = format_list(dict.fromkeys(type(member).__name__ for member in list_members(dataset)))
        raise InputError(
            f"Scene{stage.title()}Loop needs one of mmrs's scene datasets, not {kind}. "
            f'For other datasets, set {stock_loop}.'
        )
    if any(isinstance(module, BaseTTAModel) for module in runner.model.modules()):
        raise InputError(
            "SegTTAModel needs mmseg's own loop, since whole scenes are not read through tta_pipeline. Set "
            f"{stock_loop}, or tta_model=dict(_delete_=True, type='SceneTTAModel', scales=(0.75, 1.0, 1.25))."
        )
    if stage == 'val' and not all(member.catalog.scenes[0].labels for member in list_members(dataset)):
        raise InputError(
            f'The split {merge_catalogs(dataset).split!r} has no labels to validate on. '
            "Set the config's val_dataloader.dataset.split to one that has labels."
        )
    check_scoring_input(runner, stage, dataset)
    _check_metrics(loop)
    _check_visualisation(runner, dataset)


def check_stock_loop(runner: Runner, stage: str, loop: Any) -> None:
    """Check the parts of a config that mmengine's ``ValLoop`` or ``TestLoop`` depends on."""
    if any(isinstance(module, SceneTTAModel) for module in runner.model.modules()):
        raise InputError(
            "SceneTTAModel needs test_cfg=dict(type='SceneTestLoop'). For mmseg's own loop, set "
            "tta_model=dict(_delete_=True, type='SegTTAModel') and a tta_pipeline with TestTimeAug."
        )
    if holds_scenes(dataset := loop.dataloader.dataset):
        check_pipeline(dataset, f'{stage}_dataloader', stage == 'val')
        _check_batch_sizes(loop.dataloader, f'{stage}_dataloader', None)
        _check_metrics(loop)
        _check_visualisation(runner, dataset)


def _compare_splits(runner: Runner, training: Any, validation: Any) -> None:
    """Check that validation has the classes, bands and units of training, and other images."""
    trained, validated = list_members(training), list_members(validation)
    for key in ('classes', 'bands'):
        mismatches = [describe_mismatch(member, validated[0], key) for member in trained]
        if not all(mismatches):
            continue
        ours, theirs = (members[0].metainfo[key] for members in (trained, validated))
        message = f'Training and validation differ: {mismatches[0]}.'
        if len(ours) != len(theirs) or set(ours) == set(theirs):
            raise InputError(f'{message} Give both datasets the same {key}, in the same order.')
        runner.logger.warning(f'{message} They are matched by position.')
    mismatches = [describe_mismatch(member, validated[0], 'units') for member in trained]
    if all(mismatches):
        raise InputError(f'Training and validation differ: {mismatches[0]}. Prepare all the images as one dataset.')
    images = {scene.image.resolve() for scene in merge_catalogs(training).scenes}
    for member in validated:
        catalog = member.catalog
        shared = [scene.id for scene in member.used_catalog.scenes if scene.image.resolve() in images]
        if shared and 'train' not in catalog.split:
            catalog.is_trained_on = True
            runner.logger.warning(
                f'Training and validation share the scenes {format_list(shared)}, '
                'so the scores will overstate the accuracy.'
            )


def _has_unlabelled_pixels(dataset: Any, size: Any) -> bool:
    """Return whether a training crop can have ignored pixels: unlabelled ones, or the padding of a small scene."""

    def is_partly_ignored(scene: Any) -> bool:
        is_small = bool(size) and (scene.height < size[0] or scene.width < size[1])
        if scene.class_counts and not scene.training_label_kind:
            return is_small or sum(scene.class_counts) < scene.height * scene.width
        return is_small or bool((scene.read_labels() == IGNORE).any())

    return any(map(is_partly_ignored, merge_catalogs(dataset).scenes))


def _try_loss(head: Any, with_ignored: bool) -> Exception | None:
    """Compute a head's loss on dummy labels, and return the error if it fails. On a GPU, one could not be caught."""
    labels = torch.arange(_PROBE_SIZE**2).view(1, _PROBE_SIZE, _PROBE_SIZE) % head.num_classes
    if with_ignored:
        labels[:, 0] = IGNORE
    logits = torch.zeros(2, head.out_channels, _PROBE_SIZE, _PROBE_SIZE)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter('ignore')
            samples = [SegDataSample(gt_sem_seg=PixelData(data=labels.clone())) for _ in logits]
            losses = copy.deepcopy(head).cpu().loss_by_feat(logits, samples)
            torch.stack([value.mean() for name, value in losses.items() if 'loss' in name])
    except Exception as error:
        return error
    return None


def _check_losses(model: Any, dataset: Any) -> None:
    """Check that each head's losses take its sampler's weights, its class weights and the dataset's ignored pixels."""
    preprocessor = model.data_preprocessor
    for head in list_heads(model):
        name, padding = type(head).__name__, getattr(preprocessor, 'seg_pad_val', IGNORE)
        if getattr(type(head), 'loss_by_feat', None) not in (
            BaseDecodeHead.loss_by_feat,
            SyncFreeLossHead.loss_by_feat,
        ):
            continue
        if padding not in (IGNORE, head.ignore_index):
            raise InputError(f'seg_pad_val={padding} would make {name} learn padding as a class. Set it to {IGNORE}.')
        parts = head.loss_decode if isinstance(head.loss_decode, torch.nn.ModuleList) else [head.loss_decode]
        libraries = {type(part).__module__.partition('.')[0] for part in parts}
        if libraries - {'mmseg', 'mmrs'} or (libraries == {'mmrs'} and not head.sampler):
            continue  # a user's own loss may need real data, and ours take any labels
        losses = format_list(type(part).__name__ for part in parts)
        if not _try_loss(head, with_ignored=True):
            continue
        if error := _try_loss(head, with_ignored=False):
            if isinstance(error, InputError):
                raise error
            with_sampler = f' with {type(head.sampler).__name__}' if head.sampler else ''
            raise InputError(
                f'{name} cannot compute {losses}{with_sampler} ({type(error).__name__}: {first_line(error)}). Correct '
                'its loss_decode, or use MaskedCrossEntropyLoss and SoftmaxDiceLoss, which take class weights '
                'and samplers.'
            ) from error
        if _has_unlabelled_pixels(dataset, getattr(preprocessor, 'size', None)):
            raise InputError(
                f"{name} with {losses} fails on the dataset's ignored pixels, which are {IGNORE}. "
                "Use dict(type='MaskedCrossEntropyLoss'), which takes any class_weight and ignore_index."
            )


def _check_schedule(runner: Runner) -> None:
    schedulers = flatten_schedulers(runner.param_schedulers)
    end = max((scheduler.end for scheduler in schedulers if not scheduler.by_epoch), default=None)
    by_epoch = [scheduler for scheduler in schedulers if scheduler.by_epoch and not hasattr(scheduler, 'monitor')]
    if isinstance(runner.train_loop, EpochBasedTrainLoop | EpochWindowLoop):
        if end and not by_epoch and end != runner.max_iters:
            runner.logger.warning(
                f'The learning rate schedule ends at iteration {end}, but the epochs end at {runner.max_iters}. '
                f'Give param_scheduler that end, or by_epoch=True and end={runner.max_epochs}.'
            )
        if runner.val_loop and runner.train_loop.val_interval > runner.max_epochs:
            runner.logger.warning(
                f'val_interval={runner.train_loop.val_interval} counts epochs, so only the last one is validated.'
            )
    elif by_epoch and not is_stock_run(runner):
        raise InputError(
            f'{type(by_epoch[0]).__name__} counts epochs, but the training loop counts iterations, so the learning '
            'rate would never change. Give it by_epoch=False, and its begin and end in iterations.'
        )
    elif end and end < runner.max_iters:
        runner.logger.warning(
            f'The learning rate schedule ends at iteration {end}, but training runs to {runner.max_iters}. '
            + advise(
                'Set the length with --max-iters instead of train_cfg.max_iters, so that the schedule is scaled too.',
                'Give param_scheduler the same end.',
            )
        )


def check_training(runner: Runner) -> None:
    """Check a run whose loops, optimiser and schedule are built, for what would fail later or be wrong in silence."""
    _check_schedule(runner)
    _provide_monitored_scores(runner)
    dataset = runner.train_dataloader.dataset
    if not holds_scenes(dataset):
        return
    if not runner.cfg.get('resume'):
        check_pipeline(dataset, 'train_dataloader', needs_labels=True)
    padded_size = getattr(unwrap_model(runner).data_preprocessor, 'size', None)
    _check_batch_sizes(runner.train_dataloader, 'train_dataloader', padded_size)
    check_training_input(runner, dataset)
    _check_losses(unwrap_model(runner), dataset)
    if runner.val_loop is not None and holds_scenes(runner.val_dataloader.dataset):
        _compare_splits(runner, dataset, runner.val_dataloader.dataset)
