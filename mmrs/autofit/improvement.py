"""The plan of ``mmrs fit --from``: fine-tuning a model on new labels, without its forgetting what it knew."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..common.config import config_folder
from ..common.device.compute import Compute
from ..common.errors import format_list
from ..datasets.catalog import Catalog, Selection, load_catalog
from ..datasets.converted import convert_catalog
from ..datasets.scene import Scene
from ..engine.inversion import INVERSION_STEPS
from ..geo.footprints import Footprints
from ..geo.raster import Imagery
from . import rules
from .base_config import choose_eval_split, object_settings
from .config_writer import Commented, Reference, strip_comments
from .conversion import DatasetConversion, Settings, Target
from .earlier import EarlierData, EarlierModel
from .fingerprint import Fingerprint, measure_fingerprint

_LEARNING_RATE, _LARGE_MODEL_LEARNING_RATE, _LARGE_MODEL_PARAMETERS = 3e-3, 2e-4, 15_000_000
_REPLAY_FRACTION, _MAX_REPLAY_CROPS = 0.3, 128  # the first is of the training time
_STEPS_PER_CROP = 1.5 * INVERSION_STEPS  # a step of inversion takes half as long again as one of training


def load_converted_catalog(dataset: Settings) -> Catalog:
    """Return the catalog of a ``ConvertedSceneDataset``'s config."""
    plain = strip_comments(dataset)
    selection = Selection(**{key: plain[key] for key in ('split', 'scenes', 'domain', 'bands') if key in plain})
    conversion = (plain.get(key) for key in ('target', 'class_indices', 'gains', 'biases'))
    return convert_catalog(load_catalog(plain['data_root'], selection), *conversion)


def _plan_member(dataset: Settings, crop_size: int, compute: Compute, count: int) -> tuple[Settings, Fingerprint]:
    """Return a dataset's config for training, as one of ``count``, and its fingerprint."""
    fingerprint = measure_fingerprint(load_converted_catalog(dataset), Path(dataset['data_root']))
    settings = {
        'class_chances': rules.choose_class_chances(fingerprint),
        'in_memory': rules.choose_in_memory(fingerprint, compute, count),
        'pipeline': rules.choose_pipeline(fingerprint, Commented(crop_size, 'As the model was trained.')),
    }
    return {**dataset, **settings}, fingerprint


def _plan_model(earlier: EarlierModel, target: Settings, crop_size: int) -> Settings:
    num_classes = len(target['classes'])
    card, order = earlier.card, -1 if earlier.card.reverse_bands else 1
    head = {key: value for key, value in earlier.network['decode_head'].items() if key != 'ignore_index'}
    head.update(num_classes=num_classes, **({'out_channels': num_classes} if head.get('out_channels') else {}))
    reason = "Where there is no label, the model is held to the earlier one's answers."
    head['loss_decode'] = Commented({'type': 'DistillationLoss'}, reason)
    preprocessor = {'mean': card.mean[::order], 'std': card.std[::order], 'size': (crop_size, crop_size)}
    stride = tuple(window - overlap for window, overlap in zip(card.window, card.overlap, strict=True))
    return {
        **earlier.network,
        **({} if card.objects else object_settings(target['objects'], loss_stride=head.get('loss_stride', 1))),
        'data_preprocessor': Commented(
            preprocessor, 'The network and its normalisation are those of the earlier model.'
        ),
        'decode_head': head,
        'test_cfg': {'mode': 'slide', 'crop_size': tuple(card.window), 'stride': stride},
    }


def _plan_optim_wrapper(earlier: EarlierModel, compute: Compute) -> Settings:
    rate = _LARGE_MODEL_LEARNING_RATE if earlier.num_parameters > _LARGE_MODEL_PARAMETERS else _LEARNING_RATE
    lr = Commented(rate, 'A low learning rate keeps the model near the earlier one.')
    return rules.plan_optim_wrapper(compute, lr, 0, {'backbone': {'lr_mult': 0.15, 'muon': False}}, has_offsets=True)


def add_replay(settings: Settings, steps: float, batch_size: int) -> float:
    """Add synthetic crops in place of the earlier data. Return how many of the ``steps`` their making takes."""
    count = min(int(_REPLAY_FRACTION * steps * batch_size / _STEPS_PER_CROP), _MAX_REPLAY_CROPS)
    reason = (
        "In place of earlier data that is not at hand, every other crop is synthesised from the model's statistics."
    )
    settings['custom_hooks'][-1]['replay_crops'] = Commented(count, reason)
    return count * _STEPS_PER_CROP / batch_size


def _find_shared_scenes(scenes: Sequence[Scene], others: Sequence[Scene]) -> list[str]:
    """Return the ids of the scenes that overlap one of ``others``, or that are the same picture without a location."""

    def read_grid(scene: Scene) -> Any:
        with Imagery.open(scene.image) as imagery:
            return imagery.grid

    def identify(scene: Scene) -> tuple[object, ...]:
        whole = scene.cut_from or {'id': scene.id, 'height': scene.height, 'width': scene.width}
        return whole['id'], whole['height'], whole['width']

    footprints, known = Footprints(list(map(read_grid, others))), set(map(identify, others))
    return [
        scene.id
        for scene, grid in zip(scenes, map(read_grid, scenes), strict=True)
        if (footprints.overlapping(grid) if grid.has_location else identify(scene) in known)
    ]


def _list_leaks(new: dict[str, Settings], earlier: Sequence[dict[str, Settings]]) -> list[str]:
    """Say where one dataset's validation scenes are imagery that the other trains on."""

    def list_scenes(datasets: Sequence[dict[str, Settings]], split: str) -> list[Scene]:
        return [scene for each in datasets if split in each for scene in load_converted_catalog(each[split]).scenes]

    leaks = []
    for scored, trained, names in (([new], earlier, ('new', 'earlier')), (earlier, [new], ('earlier', 'new'))):
        if earlier and (shared := _find_shared_scenes(list_scenes(scored, 'val'), list_scenes(trained, 'train'))):
            leaks.append(
                f'The {names[1]} data trains on the imagery of the {names[0]} val scenes {format_list(shared, 4)}, so '
                'the scores there overstate the accuracy on unseen imagery.'
            )
    return leaks


def _list_unlabelled_classes(dataset: Settings) -> list[str]:
    """Say which classes a dataset that is to be scored does not label, as corrections of a few classes do not."""
    manifest = load_converted_catalog(dataset).manifest
    counts = manifest.class_counts.get(dataset['split'], ())
    if not (absent := [name for name, count in zip(manifest.classes, counts, strict=False) if not count]):
        return []
    return [
        f'The scored labels have no {format_list(absent, 12)}. Wherever such a class is predicted, the mIoU counts it '
        'as 0. The mean under "Before and after" leaves it out.'
    ]


def _split_datasets(conversion: DatasetConversion, data: EarlierData, target: Reference) -> dict[str, Settings]:
    selections = {'train': data.train, 'val': data.val}
    return {split: conversion.to_cfg(target, selection) for split, selection in selections.items() if selection}


def plan_improvement(earlier: EarlierModel, data_dir: Path, copy: Path, compute: Compute) -> Settings:
    """Return the settings that do not depend on the device's speed. ``copy`` is where the earlier model will be."""
    target = Target(earlier.card, earlier.path)
    conversion = target.convert_new_data(data_dir)
    shared = Reference('target', target.settings)
    split = choose_eval_split(data_dir, conversion.manifest)
    new = _split_datasets(conversion, EarlierData(data_dir, val={'split': split}), shared)
    others = [data for data in earlier.data if data.root.resolve() != data_dir.resolve()]
    old = [_split_datasets(target.convert_earlier_data(data.root), data, shared) for data in others]

    crop_size = min(earlier.crop_size)
    planned = [_plan_member(each['train'], crop_size, compute, max(len(old), 1) + 1) for each in (new, *old)]
    members = [member for member, _ in planned]
    if others:
        print(f'Mixing in the earlier data: {format_list(data.root for data in others)}.', flush=True)
    turns = [turn for other in range(1, len(members)) for turn in (0, other)] or [0]
    if earlier.lacks_data:
        which = 'Some of the' if earlier.data else 'The'
        print(
            f'{which} earlier data is not at hand, so crops that are synthesised from the model stand in.', flush=True
        )
        turns = [each for turn in turns for each in (turn, 0)]  # the replay takes the place of every other crop

    leaks = _list_leaks(new if split == 'val' else {'train': new['train']}, old)
    root, checkpoint = os.path.abspath(data_dir), os.path.abspath(copy)
    hook: Settings = {'type': 'DistillationHook', 'checkpoint': checkpoint}
    if rules.is_sparse(planned[0][1]) and target.settings['classes'] == earlier.card.classes:
        hook['refit_bias'] = Commented(True, 'Corrections favour their own classes everywhere, which this undoes.')
    return {
        '_base_': str(config_folder() / '_base_/fit.py'),
        'data_root': root,
        'default_data_root': root,
        'target': Commented(target.settings, 'The classes and the imagery of the improved model.'),
        'train_dataloader': {
            'dataset': {'_delete_': True, 'type': 'ConcatDataset', 'datasets': members},
            'sampler': Commented(
                {'type': 'MixingWindowSampler', 'turns': turns}, 'The datasets take turns. The first is the new one.'
            ),
        },
        'test_dataloader': {'dataset': new['val']},
        'earlier_data': Commented([data.to_cfg() for data in others], 'The next `mmrs fit --from` mixes these in too.'),
        'lacks_earlier_data': earlier.lacks_data,
        'earlier_val': Commented([each['val'] for each in old if 'val' in each], 'Both models are scored on these.'),
        'load_from': checkpoint,
        'model': _plan_model(earlier, target.settings, crop_size),
        'optim_wrapper': _plan_optim_wrapper(earlier, compute),
        'param_scheduler': [{'type': 'TimedLR', 'warmup': 0.1, 'hold': 0.3}],
        'test_evaluator': {
            'used_for_choices': True if split == 'train' else None,
            'caveats': [*leaks, *_list_unlabelled_classes(new['val'])],
        },
        'custom_hooks': [hook],
    }
