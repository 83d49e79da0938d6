"""Checking before a run's first step that training, scoring and prediction give the network the same input."""

from typing import Any

import torch
from mmengine.runner import Runner
from mmseg.registry import TRANSFORMS
from mmseg.structures import SegDataSample

from ..checkpoints.builder import model_config
from ..common.config import nested_dicts, type_name
from ..common.errors import InputError, first_line, format_list
from ..datasets.pipelines import changes_values, find_scale_range, is_users_own
from ..datasets.samplers import seed_generators, seeded_index
from ..datasets.wrappers import list_members
from .checkpointing import unwrap_model

# mmseg's transforms that change every image's values in the same way. The first kind changes their range or bands.
_RESCALING_TRANSFORMS = {'Normalize', 'RGB2Gray', 'Rerange'}
_PIXEL_TRANSFORMS = {'AdjustGamma', 'CLAHE', *_RESCALING_TRANSFORMS}
_MAX_SCALE_GAP = 1.5  # between the scale of scoring and the nearest one of training
_PROBE_SIZE = 8  # the side of the dummy image


def check_pipeline(dataset: Any, name: str, needs_labels: bool) -> None:
    """Load one sample, so that a pipeline's fault shows now and not in a loader's worker, or hours later."""
    try:
        item = dataset[seeded_index(0, 0)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The pipeline of {name} fails on the dataset's first image ({type(error).__name__}: {first_line(error)}). "
            'It must begin with LoadRandomWindow, or with LoadScene and LoadSceneLabels, unless the images are '
            "ones that mmseg's loaders read. Set MMRS_DEBUG=1 to see the traceback."
        ) from error
    if not isinstance(item, dict) or 'data_samples' not in item:
        raise InputError(f"The pipeline of {name} does not pack its results. End it with dict(type='PackSegInputs').")
    sample = item['data_samples'][0] if isinstance(item['data_samples'], list) else item['data_samples']
    if needs_labels and 'gt_sem_seg' not in sample:
        raise InputError(f"The pipeline of {name} loads no labels. Add dict(type='LoadSceneLabels') after its loader.")


def _has_scene_loop(runner: Runner, *stages: str) -> bool:
    return any(type_name(runner.cfg.get(f'{stage}_cfg') or {}) == f'Scene{stage.title()}Loop' for stage in stages)


def _check_training_scale(runner: Runner, dataset: Any) -> None:
    """Catch a pipeline for patches, whose resize to a patch's size would shrink a whole scene many times over."""
    for member in list_members(dataset):
        scenes = sorted(member.catalog.scenes, key=lambda scene: scene.height * scene.width)
        typical = scenes[len(scenes) // 2]
        low, high = find_scale_range(member.pipeline.transforms, (typical.height, typical.width))
        if low <= _MAX_SCALE_GAP and high >= 1 / _MAX_SCALE_GAP:
            continue
        message = (
            f'The training pipeline resizes images of {typical.width} x {typical.height} by {low:.2g} to {high:.2g} '
            'times, but scenes are scored and predicted at their own size. Replace its loaders, resize and crop with '
            "dict(type='LoadRandomWindow', crop_size=..., scale_range=(0.5, 2.0))."
        )
        if _has_scene_loop(runner, 'val'):
            raise InputError(message)
        runner.logger.warning(message)


def _list_transforms(runner: Runner, stage: str) -> list[str]:
    """Return the types in a stage's pipelines, without those that only load or pack."""
    steps = [step for part in nested_dicts(runner.cfg.get(f'{stage}_dataloader')) for step in part.get('pipeline', ())]
    neutral = ('Load', 'Pack', 'FromBGRArray', 'RestoreScene')
    return list(dict.fromkeys(name for name in map(type_name, steps) if not name.startswith(neutral)))


def _check_pixel_transforms(runner: Runner) -> None:
    """Catch a network that would be trained on other values than scoring or prediction gives it."""
    trained = _list_transforms(runner, 'train')
    scored = {*_list_transforms(runner, 'val'), *_list_transforms(runner, 'test')}
    if unmatched := [name for name in trained if name in _PIXEL_TRANSFORMS and name not in scored]:
        message = (
            f'Only the training pipeline has {format_list(unmatched)}, so the network would be scored and used on '
            "other values than it is trained on. Remove that step; the data preprocessor's mean and std normalise."
        )
        if _RESCALING_TRANSFORMS.intersection(unmatched):
            raise InputError(message)
        runner.logger.warning(message)
    shared = [name for name in trained if name in scored and name != 'Pad']
    if shared and not _has_scene_loop(runner, 'val'):  # which says that it skips them
        runner.logger.warning(
            f'Training and scoring both have {format_list(shared)}, but `mmrs predict` and `mmrs export` apply no '
            "pipeline. Predict with mmseg's inference_model, or change the images in this way before `mmrs prepare`."
        )


def _report_own_preprocessing(runner: Runner, cause: str, is_scored_as_stored: bool) -> None:
    """Refuse a step of the user's that scoring would skip, or else warn that prediction will."""
    if is_scored_as_stored:
        raise InputError(
            f"{cause}, but whole scenes are scored without it. Use the data preprocessor's mean and std instead, or "
            "set val_cfg=dict(type='ValLoop') and test_cfg=dict(type='TestLoop'), and have their pipelines match."
        )
    runner.logger.warning(f"{cause}, which `mmrs predict` will not do. Predict with mmseg's inference_model.")


def _check_own_loaders(runner: Runner, dataset: Any) -> None:
    for member in list_members(dataset):
        loader = member.pipeline.transforms[0]
        with seed_generators(seeded_index(0, 0)):
            if is_users_own(loader) and changes_values(loader, member.get_data_info(0)):
                cause = f"{type(loader).__name__} changes the files' values or bands"
                _report_own_preprocessing(runner, cause, _has_scene_loop(runner, 'val', 'test'))


def _check_own_preprocessor(runner: Runner, dataset: Any, is_scored_as_stored: bool) -> None:
    """Try a user's data preprocessor outside training, where mmrs applies only its mean, std and band order."""
    preprocessor: Any = unwrap_model(runner).data_preprocessor
    if not is_users_own(preprocessor):
        return
    num_bands = len(list_members(dataset)[0].metainfo['bands'])
    image = torch.linspace(1, 200, _PROBE_SIZE**2).view(1, _PROBE_SIZE, -1).repeat(num_bands, 1, 1)  # grey, so BGR too
    data = {'inputs': [image.clone()], 'data_samples': [SegDataSample()]}
    try:
        given = preprocessor(data, False)['inputs'][0][:, :_PROBE_SIZE, :_PROBE_SIZE].cpu()
    except Exception:  # it needs real samples, so the model card cannot stand in for it either
        given = torch.empty(0)
    settings = model_config(runner.cfg)['data_preprocessor'] or {}
    mean, std = (torch.tensor(settings.get(key) or [usual]).view(-1, 1, 1) for key, usual in (('mean', 0), ('std', 1)))
    if given.shape != image.shape or not torch.allclose(given.float(), (image - mean) / std, atol=1e-4):
        cause = f"{type(preprocessor).__name__} does more than normalise by the config's mean and std"
        _report_own_preprocessing(runner, cause, is_scored_as_stored)


def _check_skipped_transforms(runner: Runner, stage: str) -> None:
    """Say so if a scene loop, which reads the files itself, skips a transform that would change the scores."""
    skipped = _list_transforms(runner, stage)
    if not skipped:
        return
    message = (
        f'The pipeline of {stage}_dataloader has {format_list(skipped)}, but whole scenes are scored as they are '
        'stored, as `mmrs predict` reads them. To apply the pipeline, set '
        f"{stage}_cfg=dict(type='{stage.title()}Loop')."
    )
    # A user's own transform in both pipelines is preprocessing, not augmentation.
    kinds = {name: TRANSFORMS.get(name) for name in _list_transforms(runner, 'train')}
    trained = [name for name, kind in kinds.items() if kind and is_users_own(kind)]
    if _PIXEL_TRANSFORMS.union(trained).intersection(skipped):
        raise InputError(message)
    runner.logger.warning(message)


def check_scoring_input(runner: Runner, stage: str, dataset: Any) -> None:
    """Check that a scene loop, which reads the files itself, skips nothing that the network needs."""
    _check_skipped_transforms(runner, stage)
    _check_own_preprocessor(runner, dataset, is_scored_as_stored=True)


def check_training_input(runner: Runner, dataset: Any) -> None:
    """Check that training gives the network the scale and the values that scoring and prediction will."""
    _check_training_scale(runner, dataset)
    _check_pixel_transforms(runner)
    _check_own_loaders(runner, dataset)
    _check_own_preprocessor(runner, dataset, _has_scene_loop(runner, 'val', 'test'))
