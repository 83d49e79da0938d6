"""Saving a runner's state as a checkpoint, and starting a run: by resuming, by fine-tuning or afresh."""

import copy
import shutil
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from mmengine.dist import barrier, is_main_process
from mmengine.model import is_model_wrapper
from mmengine.runner import Runner
from torch import nn

from ..checkpoints.builder import model_config, recorded_model_config, warn_of_another_network
from ..checkpoints.format import FORMAT_VERSION, Checkpoint, list_checkpoints, to_plain_data
from ..common.advice import advise
from ..common.errors import InputError, first_line, format_list
from ..common.files import remove_partial_files
from ..common.safe_load import DamagedFileError, extract_state_dict
from ..datasets.wrappers import merge_metainfo
from ..models.pretrained.download import fetch_weights
from ..version import __version__
from .band_order import band_order_state, build_card, is_stock_run, restore_band_order
from .checkpoint_match import DataDescription, remember_checkpoint, require_same_order
from .fine_tuning import rearrange_for_dataset
from .private_mmengine import mark_loaded, reseed, set_epoch_and_iter
from .provenance import describe_training, inherit_provenance

_SCHEDULE_KEYS = ('begin', 'end')
_IMPLEMENTATION_KEYS = ('fused', 'foreach')  # optimiser options that depend on the machine


def unwrap_model(runner: Runner) -> nn.Module:
    """Return the segmentor inside the distributed and TTA wrappers."""
    model = runner.model.module if is_model_wrapper(runner.model) else runner.model
    return getattr(model, 'module', model)


def flatten_schedulers(schedulers: Any) -> list[Any]:
    """Return the schedulers as one list. With several optimisers, mmengine keeps a list for each."""
    if isinstance(schedulers, dict):
        return list(chain.from_iterable(schedulers.values()))
    return schedulers or []


def build_checkpoint(
    runner: Runner, meta: dict[str, Any], with_optimizer: bool, with_schedulers: bool
) -> dict[str, Any]:
    """Return the content of a checkpoint.

    The layout is mmengine's, without the pickled log history, plus the format version, model config and model card.
    """
    dataset, weights = runner.train_dataloader.dataset, unwrap_model(runner).state_dict()
    best = {key: value for key, value in runner.message_hub.runtime_info.items() if key.startswith('best_')}
    content: dict[str, Any] = {
        'meta': {
            **meta,
            'format_version': FORMAT_VERSION,
            'mmrs_version': __version__,
            'seed': runner.seed,
            'world_size': runner.world_size,
            'batch_size': runner.train_dataloader.batch_size,
            'cfg': _dump_config(runner.cfg),
            'dataset_meta': merge_metainfo(dataset),
            'model': model_config(runner.cfg),
        },
        'state_dict': {name: value.contiguous() for name, value in {**weights, **band_order_state(runner)}.items()},
        'message_hub': {'log_scalars': {}, 'runtime_info': best, 'resumed_keys': dict.fromkeys(best, True)},
    }
    if hasattr(runner.train_loop, 'progress'):
        content['meta']['progress'] = runner.train_loop.progress
    with suppress(InputError, KeyError):  # save an mmseg model even if no card can be made for it
        card = replace(build_card(runner, dataset), provenance=describe_training(runner, meta.get('iter')))
        # Earlier versions wrote a card that could be wrong about this, so its presence marks one that is right.
        content['meta'].update(card=asdict(card), reverse_bands=card.reverse_bands)
    if with_optimizer:
        content['optimizer'] = runner.optim_wrapper.state_dict()
    if with_schedulers and runner.param_schedulers:
        content['param_schedulers'] = [
            scheduler.state_dict() for scheduler in flatten_schedulers(runner.param_schedulers)
        ]
    return content


def _dump_config(config: Any) -> str:
    """Return the config as Python literals, for ``meta['cfg']``, where mmseg's inferencer looks for it."""
    return ''.join(
        f'{key} = {value!r}\n' for key, value in to_plain_data(config.to_dict()).items() if key.isidentifier()
    )


def _restore_normalisation(runner: Runner, checkpoint: Checkpoint) -> None:
    """Use the checkpoint's mean and std where the config's differ.

    The weights need the normalisation that they were trained with, and the config may have changed since.
    """
    recorded = checkpoint.meta.get('model')
    if not recorded and not is_stock_run(runner):  # mmseg's checkpoint in a config of ours
        with suppress(InputError):
            recorded = recorded_model_config(checkpoint)
    trained = (recorded or {}).get('data_preprocessor') or {}
    configured = runner.cfg.get('model', {})
    configured = configured.get('module', configured).get('data_preprocessor') or {}
    preprocessor = unwrap_model(runner).data_preprocessor
    changed = []
    for key in ('mean', 'std'):
        saved, current = list(trained.get(key) or ()), list(configured.get(key) or ())
        if saved != current and len(saved) == len(current):
            configured[key] = saved
            getattr(preprocessor, key).copy_(torch.tensor(saved).view(-1, 1, 1))
            changed.append(f'{key} {saved}')
    if changed:
        runner.logger.warning(
            f"{checkpoint.path} was trained with {' and '.join(changed)}, so the config's normalisation is not used."
        )


def load_weights(runner: Runner, source: str, fine_tuning: bool = False) -> Checkpoint:
    """Load weights from a path or URL into the runner's model, without running any code in the file."""
    checkpoint = Checkpoint.read(fetch_weights(source) if '://' in source else source)
    checkpoint.content.setdefault('state_dict', checkpoint.weights)  # where hooks look for them
    runner.call_hook('after_load_checkpoint', checkpoint=checkpoint.content)
    checkpoint.weights = extract_state_dict(checkpoint.content, source)  # EMAHook swaps in its own weights
    if fine_tuning and isinstance(runner.cfg.get('model'), dict) and not is_stock_run(runner):
        rearrange_for_dataset(runner, unwrap_model(runner), checkpoint, runner.train_dataloader.dataset)
    elif not is_stock_run(runner):
        remember_checkpoint(runner, DataDescription.of_checkpoint(checkpoint))
    inherit_provenance(runner, checkpoint, fine_tuning)
    if missing := checkpoint.load_into(unwrap_model(runner), fine_tuning):
        runner.logger.warning(
            f'Weights that are missing from {source}, or have another shape there, keep their initial values: '
            f'{format_list(missing, 4)}.'
        )
    if not fine_tuning:
        _restore_normalisation(runner, checkpoint)
        if isinstance(runner.cfg.get('model'), dict):
            warn_of_another_network(checkpoint, model_config(runner.cfg))
    restore_band_order(runner, checkpoint)
    mark_loaded(runner)
    runner.logger.info(f'Loaded {source}')
    return checkpoint


def _regroup_optimizer_state(runner: Runner, checkpoint: Checkpoint) -> bool:
    """Move the saved optimiser state into the current parameter groups, and return whether that was needed.

    The groups differ if the config has gained or lost a ``paramwise_cfg``.
    """
    saved, current = checkpoint.content['optimizer'], runner.optim_wrapper.state_dict()
    saved_groups, current_groups = (
        [group['params'] for group in state.get('param_groups', ())] for state in (saved, current)
    )
    if len(saved_groups) == len(current_groups) or list(chain(*saved_groups)) != list(chain(*current_groups)):
        return False
    checkpoint.content['optimizer'] = {**current, 'state': saved['state']}
    return True


def _advise_fresh_start() -> str:
    return advise(
        'replace --resume with --cfg-options load_from=FILE to load only its weights',
        'pass --overwrite to start again',
        'delete its folder to start again',
    )


def _restore_optimizer(runner: Runner, checkpoint: Checkpoint) -> None:
    try:
        runner.optim_wrapper.load_state_dict(checkpoint.content['optimizer'])
    except (ValueError, KeyError) as error:
        raise InputError(
            f'{checkpoint.path} was saved with a different optimiser ({first_line(error)}). Resume with the config '
            f'that it was trained with, or {_advise_fresh_start()}.'
        ) from error
    # Give the state the memory format of its parameter, such as channels-last.
    for parameter, state in getattr(getattr(runner.optim_wrapper, 'optimizer', None), 'state', {}).items():
        for name, value in state.items():
            if torch.is_tensor(value) and value.shape == parameter.shape and value.stride() != parameter.stride():
                state[name] = torch.empty_like(parameter).copy_(value)


def _replay_schedule(runner: Runner, schedulers: list[Any]) -> None:
    """Step new schedulers forward to the runner's iteration or epoch."""
    for step in range(max(runner.iter, runner.epoch)):
        for scheduler in schedulers:
            if not scheduler.by_epoch or step < runner.epoch:
                scheduler.step()


def _restore_schedule_and_optimizer(runner: Runner, checkpoint: Checkpoint) -> None:
    schedulers = flatten_schedulers(runner.param_schedulers)
    saved = flatten_schedulers(checkpoint.content.get('param_schedulers'))
    saved_spans = [[state.get(key) for key in _SCHEDULE_KEYS] for state in saved]
    current_spans = [[getattr(scheduler, key) for key in _SCHEDULE_KEYS] for scheduler in schedulers]
    was_regrouped = _regroup_optimizer_state(runner, checkpoint)
    is_same_schedule = saved_spans == current_spans and not was_regrouped  # schedulers keep state for each group
    if not is_same_schedule:
        # The saved schedule may have ended at a rate of zero. Replay the new one up to here instead.
        runner.logger.warning('The learning rate schedule has changed since the checkpoint. Using the new schedule.')
        _replay_schedule(runner, schedulers)

    # Set this machine's fused and foreach before loading, since torch reads them to choose the step counts' device.
    groups = runner.optim_wrapper.param_groups
    for saved_group, group in zip(checkpoint.content['optimizer'].get('param_groups', ()), groups, strict=False):
        saved_group.update({key: group[key] for key in _IMPLEMENTATION_KEYS if key in group})
    current_groups = [{key: copy.copy(value) for key, value in group.items() if key != 'params'} for group in groups]
    _restore_optimizer(runner, checkpoint)
    if is_same_schedule:
        for scheduler, state in zip(schedulers, saved, strict=True):
            scheduler.load_state_dict({key: value for key, value in state.items() if key != 'optimizer'})
    else:
        for group, current in zip(runner.optim_wrapper.param_groups, current_groups, strict=True):
            group.update(current)


def restore_checkpoint(runner: Runner, checkpoint: Checkpoint) -> None:
    """Restore all but the weights: the iteration, the seed, the best scores, the schedule and the optimiser."""
    meta = checkpoint.meta
    if not isinstance(meta.get('iter'), int) or 'optimizer' not in checkpoint.content:
        raise InputError(
            f'{checkpoint.path} holds weights only, so a run cannot resume from it. Instead, {_advise_fresh_start()}.'
        )
    if not is_stock_run(runner):
        remedy = f'Resume on the data that it was trained on, or {_advise_fresh_start()}.'
        data = DataDescription.of_dataset(runner.train_dataloader.dataset)
        require_same_order(runner, DataDescription.of_checkpoint(checkpoint), data, remedy)
    set_epoch_and_iter(runner, meta.get('epoch', 0), meta['iter'])
    if hasattr(runner.train_loop, 'progress'):
        runner.train_loop.progress = meta.get('progress', 0.0)
    if isinstance(meta.get('seed'), int):
        reseed(runner, meta['seed'])
    current = {'world_size': runner.world_size, 'batch_size': runner.train_dataloader.batch_size}
    if any(meta.get(key, value) != value for key, value in current.items()):
        runner.logger.warning('The batch size or the number of processes has changed, so the data order changes too.')
    for key, value in checkpoint.content.get('message_hub', {}).get('runtime_info', {}).items():
        if key.startswith('best_'):
            runner.message_hub.update_info(key, value)
    _restore_schedule_and_optimizer(runner, checkpoint)


def _checkpoint_folder(runner: Runner) -> Path:
    """Return the checkpoint hook's output folder from the config, since the hook sets it only after resuming."""
    hook = runner.cfg.get('default_hooks', {}).get('checkpoint') or {}
    out_dir = hook.get('out_dir')
    if out_dir and out_dir != runner.work_dir:
        return Path(out_dir, Path(runner.work_dir).name)
    return Path(runner.work_dir)


def list_run_checkpoints(runner: Runner) -> list[Path]:
    """Return the checkpoints in the run's folder, the newest first."""
    paths = list_checkpoints(_checkpoint_folder(runner))
    if len({path.stem.partition('_')[0] for path in paths}) == 1:
        return paths

    def count_iterations(path: Path) -> tuple[int, bool]:  # a run by epochs saves iter_N.pth when a signal stops it
        unit, _, number = path.stem.partition('_')
        return int(number) * (len(runner.train_dataloader) if unit == 'epoch' else 1), unit == 'epoch'

    return sorted(paths, key=count_iterations, reverse=True)


def _resume_newest(runner: Runner) -> None:
    """Resume from the newest checkpoint that is not damaged."""
    *newer, oldest = list_run_checkpoints(runner)
    for path in newer:
        try:
            runner.resume(str(path))
            return
        except DamagedFileError as error:
            runner.logger.warning(f'{error} Falling back to the checkpoint before it.')
    runner.resume(str(oldest))


def _back_up_earlier_run(runner: Runner) -> None:
    """Move an earlier run's checkpoints and curves into a subfolder.

    A new run would overwrite them, and a later --resume would mix the two runs.
    """
    folder, earlier = _checkpoint_folder(runner), list_run_checkpoints(runner)
    barrier()
    if earlier and is_main_process():
        backup = folder / f'before_{runner.timestamp}'
        backup.mkdir(exist_ok=True)
        for path in (*earlier, *Path(runner.work_dir).glob('curves.*'), *folder.glob('best_*.pth')):
            shutil.move(path, backup / path.name)
        runner.logger.warning(
            f"Moved an earlier run's checkpoints to {backup}.{advise(' To continue a run instead, pass --resume.')}"
        )


def start_training(runner: Runner, load_from: str | None, resume: bool) -> None:
    """Resume the run, load weights to fine-tune, or start afresh, as ``load_from`` and ``resume`` request."""
    folder = _checkpoint_folder(runner)
    if is_main_process():
        for prefix in ('iter_', 'epoch_'):
            remove_partial_files(folder, prefix)
    # --resume prefers the run's newest checkpoint to a load_from elsewhere, which only started the fine-tuning.
    is_from_this_run = load_from and Path(load_from).resolve().parent == folder.resolve()
    if resume and list_run_checkpoints(runner) and not is_from_this_run:
        _resume_newest(runner)
    elif resume and load_from:
        runner.resume(load_from)
    else:
        if resume:
            runner.logger.warning(f'{folder} has no checkpoint to resume from. Starting from the beginning.')
        if load_from:
            load_weights(runner, str(load_from), fine_tuning=True)
        _back_up_earlier_run(runner)
