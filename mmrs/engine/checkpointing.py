"""A runner's state as a checkpoint, and back.

MERGED: What a run starts from: a checkpoint of its own, another run's weights, or nothing.
"""

import copy
import shutil
from contextlib import suppress
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from mmengine.dist import barrier, is_main_process
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner
from torch import nn

from ..checkpoints.builder import model_config
from ..checkpoints.card import ModelCard
from ..checkpoints.format import FORMAT_VERSION, Checkpoint, numbered_checkpoints, to_plain_data
from ..common.errors import InputError, first_line, format_list
from ..common.files import remove_partial_files
from ..common.safe_load import DamagedFileError, extract_state_dict
from ..models.pretrained.download import local_weights
from ..version import __version__
from .private_mmengine import mark_loaded, reseed, set_position

_SCHEDULE_KEYS = ('begin', 'end')
_MACHINE_KEYS = ('fused', 'foreach')


def unwrap_model(runner: Runner) -> nn.Module:
    """The segmentor inside the distributed and TTA wrappers."""
    model = runner.model.module if is_model_wrapper(runner.model) else runner.model
    return getattr(model, 'module', model)


def each_scheduler(schedulers: Any) -> list[Any]:
    """With several optimisers, mmengine keeps a list for each."""
    if isinstance(schedulers, dict):
        return list(chain.from_iterable(schedulers.values()))
    return schedulers or []


def build_checkpoint(
    runner: Runner, meta: dict[str, Any], with_optimizer: bool, with_schedulers: bool
) -> dict[str, Any]:
    """mmengine's layout, without its pickled log history, plus the format version, the model and its card."""
    dataset_meta, model = getattr(runner.train_dataloader.dataset, 'metainfo', {}), model_config(runner.cfg)
    best = {key: value for key, value in runner.message_hub.runtime_info.items() if key.startswith('best_')}
    content: dict[str, Any] = {
        'meta': {
            **meta,
            'format_version': FORMAT_VERSION,
            'mmrs_version': __version__,
            'seed': runner.seed,
            'world_size': runner.world_size,
            'batch_size': runner.train_dataloader.batch_size,
            'cfg': config_text(runner.cfg),
            'dataset_meta': dataset_meta,
            'model': model,
        },
        'state_dict': {name: value.contiguous() for name, value in unwrap_model(runner).state_dict().items()},
        'message_hub': {'log_scalars': {}, 'runtime_info': best, 'resumed_keys': dict.fromkeys(best, True)},
    }
    if hasattr(runner.train_loop, 'progress'):
        content['meta']['progress'] = runner.train_loop.progress
    with suppress(InputError, KeyError):  # a stock model that no card describes must still be saved
        content['meta']['card'] = asdict(ModelCard.from_config(model, dataset_meta))
    if with_optimizer:
        content['optimizer'] = runner.optim_wrapper.state_dict()
    if with_schedulers and runner.param_schedulers:
        content['param_schedulers'] = [scheduler.state_dict() for scheduler in each_scheduler(runner.param_schedulers)]
    return content


def config_text(config: Any) -> str:
    """The config as literals, where mmseg's inferencer looks for it."""
    return ''.join(
        f'{key} = {value!r}\n' for key, value in to_plain_data(config.to_dict()).items() if key.isidentifier()
    )


def _keep_normalisation(runner: Runner, checkpoint: Checkpoint) -> None:
    """Weights fit only the inputs that they were trained on, and a config's may have changed since."""
    trained = (checkpoint.meta.get('model') or {}).get('data_preprocessor') or {}
    configured = runner.cfg.get('model', {})
    configured = configured.get('module', configured).get('data_preprocessor') or {}
    preprocessor = unwrap_model(runner).data_preprocessor
    changed = []
    for key in ('mean', 'std'):
        before, now = list(trained.get(key) or ()), list(configured.get(key) or ())
        if before != now and len(before) == len(now):
            configured[key] = before
            getattr(preprocessor, key).copy_(torch.tensor(before).view(-1, 1, 1))
            changed.append(f'{key} {before}')
    if changed:
        runner.logger.warning(
            f"{checkpoint.path} was trained with {' and '.join(changed)}, so the config's normalisation is not used."
        )


def load_weights(runner: Runner, source: str, fine_tuning: bool = False) -> Checkpoint:
    checkpoint = Checkpoint.read(local_weights(source) if '://' in source else source)
    runner.call_hook('after_load_checkpoint', checkpoint=checkpoint.content)
    checkpoint.weights = extract_state_dict(checkpoint.content, source)  # a hook may have swapped them, as EMA's does
    if fresh := checkpoint.load_into(unwrap_model(runner), fine_tuning):
        runner.logger.warning(f'{source} has nothing that fits {format_list(fresh, 4)}; left as initialised.')
    if not fine_tuning:
        _keep_normalisation(runner, checkpoint)
    mark_loaded(runner)
    runner.logger.info(f'Loaded {source}')
    return checkpoint


def _regroup(runner: Runner, checkpoint: Checkpoint) -> bool:
    """Where the config has gained or lost a ``paramwise_cfg``, put the saved state into its groups."""
    saved, fresh = checkpoint.content['optimizer'], runner.optim_wrapper.state_dict()
    before, now = ([group['params'] for group in state.get('param_groups', ())] for state in (saved, fresh))
    if len(before) == len(now) or list(chain(*before)) != list(chain(*now)):
        return False
    checkpoint.content['optimizer'] = {**fresh, 'state': saved['state']}
    return True


def _restore_optimizer(runner: Runner, checkpoint: Checkpoint) -> None:
    try:
        runner.optim_wrapper.load_state_dict(checkpoint.content['optimizer'])
    except (ValueError, KeyError) as error:
        raise InputError(
            f"{checkpoint.path} has another optimiser's state ({first_line(error)}). Resume with the config "
            'that it was trained with, or start from its weights with --cfg-options load_from=FILE.'
        ) from error
    for parameter, state in getattr(getattr(runner.optim_wrapper, 'optimizer', None), 'state', {}).items():
        for name, value in state.items():
            if torch.is_tensor(value) and value.shape == parameter.shape and value.stride() != parameter.stride():
                state[name] = torch.empty_like(parameter).copy_(value)


def _replay_schedule(runner: Runner, schedulers: list[Any]) -> None:
    for step in range(max(runner.iter, runner.epoch)):
        for scheduler in schedulers:
            if not scheduler.by_epoch or step < runner.epoch:
                scheduler.step()


def _restore_schedule_and_optimizer(runner: Runner, checkpoint: Checkpoint) -> None:
    schedulers = each_scheduler(runner.param_schedulers)
    saved = each_scheduler(checkpoint.content.get('param_schedulers'))
    spans = [[state.get(key) for key in _SCHEDULE_KEYS] for state in saved]
    fresh_spans = [[getattr(scheduler, key) for key in _SCHEDULE_KEYS] for scheduler in schedulers]
    was_regrouped = _regroup(runner, checkpoint)
    is_same_schedule = spans == fresh_spans and not was_regrouped  # a scheduler's state is by group
    if not is_same_schedule:
        # The saved schedule may have ended at a rate of zero. Replay the new one up to here instead.
        runner.logger.warning('The schedule has changed since the checkpoint. Training continues on the new one.')
        _replay_schedule(runner, schedulers)

    # How the update is computed depends on this machine, not on the checkpoint's. torch reads it from the saved
    # groups while it loads, to decide where the step counts go.
    groups = runner.optim_wrapper.param_groups
    for saved_group, group in zip(checkpoint.content['optimizer'].get('param_groups', ()), groups, strict=False):
        saved_group.update({key: group[key] for key in _MACHINE_KEYS if key in group})
    fresh_groups = [{key: copy.copy(value) for key, value in group.items() if key != 'params'} for group in groups]
    _restore_optimizer(runner, checkpoint)
    if is_same_schedule:
        for scheduler, state in zip(schedulers, saved, strict=True):
            scheduler.load_state_dict({key: value for key, value in state.items() if key != 'optimizer'})
    else:
        for group, fresh in zip(runner.optim_wrapper.param_groups, fresh_groups, strict=True):
            group.update(fresh)


def restore_checkpoint(runner: Runner, checkpoint: Checkpoint) -> None:
    """Everything but the weights."""
    meta = checkpoint.meta
    if not isinstance(meta.get('iter'), int) or 'optimizer' not in checkpoint.content:
        raise InputError(
            f'{checkpoint.path} holds weights only, so a run cannot resume from it. '
            'To start from them, leave --resume out and pass --cfg-options load_from=FILE.'
        )
    set_position(runner, meta.get('epoch', 0), meta['iter'])
    if hasattr(runner.train_loop, 'progress'):
        runner.train_loop.progress = meta.get('progress', 0.0)
    if isinstance(meta.get('seed'), int):
        reseed(runner, meta['seed'])
    now = {'world_size': runner.world_size, 'batch_size': runner.train_dataloader.batch_size}
    if any(meta.get(key, value) != value for key, value in now.items()):
        runner.logger.warning('The batch size or the number of processes has changed, so the data order changes too.')
    for key, value in checkpoint.content.get('message_hub', {}).get('runtime_info', {}).items():
        if key.startswith('best_'):
            runner.message_hub.update_info(key, value)
    _restore_schedule_and_optimizer(runner, checkpoint)


def checkpoint_folder(runner: Runner) -> Path:
    """Where the checkpoint hook will write. It works that out itself only after the run has resumed."""
    hook = runner.cfg.get('default_hooks', {}).get('checkpoint') or {}
    chosen = hook.get('out_dir')
    if chosen and chosen != runner.work_dir:
        return Path(chosen, Path(runner.work_dir).name)
    return Path(runner.work_dir)


def own_checkpoints(runner: Runner) -> list[Path]:
    """The newest first."""
    return numbered_checkpoints(checkpoint_folder(runner))


def _resume_newest(runner: Runner) -> None:
    *newer, oldest = own_checkpoints(runner)
    for path in newer:
        try:
            runner.resume(str(path))
            return
        except DamagedFileError as error:
            runner.logger.warning(f'{error} Falling back to the checkpoint before it.')
    runner.resume(str(oldest))


def _set_earlier_run_aside(runner: Runner) -> None:
    """A new run would overwrite its checkpoints, and a later --resume would mix the two."""
    folder, earlier = checkpoint_folder(runner), own_checkpoints(runner)
    barrier()
    if earlier and is_main_process():
        aside = folder / f'before_{runner.timestamp}'
        aside.mkdir(exist_ok=True)
        for path in (*earlier, *Path(runner.work_dir).glob('curves.*'), *folder.glob('best_*.pth')):
            shutil.move(path, aside / path.name)
        runner.logger.warning(
            f"Moved an earlier run's checkpoints to {aside}. To continue a run instead, pass --resume."
        )


def start_training(runner: Runner, load_from: str | None, resume: bool) -> None:
    folder = checkpoint_folder(runner)
    if is_main_process():
        remove_partial_files(folder, 'iter_')
    # After a fine-tuning run has saved, --resume means that run, not the weights that it began with.
    names_own = load_from and Path(load_from).resolve().parent == folder.resolve()
    if resume and own_checkpoints(runner) and not names_own:
        _resume_newest(runner)
    elif resume and load_from:
        runner.resume(load_from)
    else:
        if resume:
            runner.logger.warning(f'{folder} has no checkpoint to resume from. Starting from the beginning.')
        if load_from:
            load_weights(runner, str(load_from), fine_tuning=True)
        _set_earlier_run_aside(runner)
