"""The runner that mmrs's configs name as ``runner_type``."""

import copy
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from mmengine.config import Config
from mmengine.dist import is_distributed, master_only
from mmengine.logging import MMLogger
from mmengine.model import MMDistributedDataParallel, is_model_wrapper, revert_sync_batchnorm
from mmengine.runner import BaseLoop, Runner
from mmengine.visualization import Visualizer
from mmseg.registry import RUNNERS, VISUALIZERS
from torch import nn
from torch.utils.data import DataLoader

from ..checkpoints.format import write_checkpoint
from ..common.advice import advise
from ..common.config import DATALOADERS, propagate_data_root, type_name, wrap_config_errors
from ..common.device.compute import Compute, adaptive_num_threads, choose_compute, cpu_fallback_warning
from ..common.errors import InputError
from ..datasets.wrappers import build_concat_members, holds_scenes
from ..models.layers.rewriting import guard_batch_norms, replace_adaptive_pooling, to_channels_last
from ..models.pretrained.initializer import pretrained_init, restore_init_cfg
from .activation_checkpointing import checkpoint_activations
from .band_order import build_card, match_band_order
from .checkpoint_match import check_stock_loop_order
from .checkpointing import (
    build_checkpoint,
    list_run_checkpoints,
    load_weights,
    restore_checkpoint,
    start_training,
    unwrap_model,
)
from .compatibility import check_stock_loop, check_training, with_known_rule
from .dataloader import configure_dataloader
from .distributed import check_launcher, export_mpi_ranks, init_gloo
from .hooks.progress import ProgressHook, hide_boilerplate
from .loops.scene_loops import SceneTestLoop, SceneValLoop
from .loops.train_loops import ResumableTrainLoop, choose_epoch_loop
from .optimizers.wrappers import configure_optim_wrapper, requested_precision
from .preflight import check_model_fits_data, check_object_targets
from .private_mmengine import override_checkpoint_loader
from .startup_log import log_environment, log_training_start, write_log_in_utf8
from .workers import with_safe_start_method, with_safe_workers


@RUNNERS.register_module()
class SceneRunner(Runner):
    """mmengine's runner, with atomic checkpoint writes, restricted unpickling, and a choice of device and precision.

    It takes the arguments of mmengine's ``Runner``. It also reads ``device`` and ``precision`` in the config's
    ``env_cfg``, and these top-level keys:

    - ``total_batch_size``: The batch size summed over all ranks. It overrides the dataloader's.
    - ``recipe_batch_size``: The total batch size that the config was tuned for. Any other gets a warning.
    - ``checkpoint_activations``: Whether to recompute blocks in the backward pass, to save memory.
    - ``channels_last``: Whether the model uses that memory format.
    """

    compute: Compute
    _experiment_name: str
    _resume: bool
    _is_training = _is_testing = False

    @classmethod
    def from_cfg(cls, cfg: Config) -> 'SceneRunner':
        cfg = copy.deepcopy(cfg)
        propagate_data_root(cfg, [cfg.get(name) for name in DATALOADERS])
        with adaptive_num_threads():
            return super().from_cfg(cfg)

    def setup_env(self, env_cfg: dict[str, Any]) -> None:
        precision = env_cfg.get('precision') or requested_precision(self.optim_wrapper)
        self.compute = choose_compute(env_cfg.get('device'), precision)
        self.compute.set_device()
        if self.distributed and not is_distributed():
            check_launcher(self.launcher, self.compute)
            if self.compute.is_cpu:
                init_gloo(self.launcher, env_cfg.get('dist_cfg', {}))
            elif self.launcher == 'mpi':
                export_mpi_ranks()
        super().setup_env(with_safe_start_method(env_cfg))

    def _log_env(self, env_cfg: dict[str, Any]) -> None:
        try:
            super()._log_env(env_cfg)
        except Exception as error:  # mmengine looks for compilers, which fails in many ways on Windows
            log_environment(self, env_cfg, error)

    def build_optim_wrapper(self, optim_wrapper: Any) -> Any:
        if isinstance(optim_wrapper, dict):
            optim_wrapper = configure_optim_wrapper(optim_wrapper, self.compute)
        with self._blame_config():
            try:
                return super().build_optim_wrapper(optim_wrapper)
            except NotImplementedError as error:  # mmseg's layer decay knows only BEiT, MAE and ConvNeXt
                raise InputError(
                    f'{optim_wrapper.get("constructor", "The optimiser")} does not support this backbone. Remove '
                    'optim_wrapper.constructor, and give its parts their own lr_mult in paramwise_cfg.custom_keys.'
                ) from error

    def build_param_scheduler(self, scheduler: Any) -> Any:
        with self._blame_config():
            return super().build_param_scheduler(scheduler)

    def build_val_loop(self, loop: Any) -> BaseLoop:
        with self._blame_config():
            return super().build_val_loop(loop)

    def _blame_config(self) -> AbstractContextManager[None]:
        return wrap_config_errors(self.cfg.filename or 'The config')

    @staticmethod
    def build_dataloader(dataloader: Any, *args: Any, **kwargs: Any) -> DataLoader:
        if isinstance(dataloader, dict):
            dataloader = with_safe_workers(build_concat_members(dataloader))
        return Runner.build_dataloader(dataloader, *args, **kwargs)

    def build_visualizer(self, visualizer: Any = None) -> Visualizer:
        # A second run in a process would get the first one's visualiser, which writes to the first one's folder.
        if isinstance(visualizer, dict) and 'name' in visualizer:
            kind = VISUALIZERS.get(visualizer['type']) if isinstance(visualizer['type'], str) else visualizer['type']
            if kind and kind.check_instance_created(visualizer['name']):
                visualizer = {**visualizer, 'name': f'{visualizer["name"]}_{self._experiment_name}'}
        return super().build_visualizer(visualizer)

    def register_hook(self, hook: Any, priority: Any = None) -> None:
        super().register_hook(with_known_rule(hook), priority)

    def register_hooks(self, default_hooks: Any = None, custom_hooks: Any = None) -> None:
        # Our configs have these two in both places, so that replacing either place does not drop them.
        custom = {type_name(hook) for hook in custom_hooks or () if isinstance(hook, dict)}
        default_hooks = dict(default_hooks or {})
        for key in ('safe_load', 'curves'):
            if key in default_hooks and (not default_hooks[key] or type_name(default_hooks[key]) in custom):
                del default_hooks[key]
        super().register_hooks(default_hooks, custom_hooks)

    def build_train_loop(self, loop: Any) -> BaseLoop:
        if isinstance(loop, dict) and isinstance(self._train_dataloader, dict):
            configure_dataloader(self._train_dataloader, self.cfg, self.compute, self.world_size)
            loop = choose_epoch_loop(loop, self._train_dataloader)
        return super().build_train_loop(loop)

    def train(self) -> nn.Module:
        # activate() sets the TF32 flags. mmengine's loops keep torch's defaults, unless a precision was requested.
        sets_precision = isinstance(self.train_loop, ResumableTrainLoop) or 'precision' in self.cfg.get('env_cfg', {})
        progress = next((hook for hook in self.hooks if isinstance(hook, ProgressHook)), None)
        if progress is None:
            self.register_hook(progress := ProgressHook())
        with self.compute.activate() if sets_precision else nullcontext(), adaptive_num_threads():
            log_training_start(self, self.compute)
            self._is_training = True
            try:
                with progress.show(self):
                    return super().train()
            finally:
                self._is_training = False

    def val(self) -> dict[str, Any]:
        self._is_testing = False
        return super().val()

    def test(self) -> dict[str, Any]:
        self._is_testing = True
        with adaptive_num_threads():
            if isinstance(self.test_loop, SceneTestLoop):
                return super().test()
            self._check_evaluation('test')
            requested = self.cfg.get('env_cfg', {}).get('precision')
            if requested and self.compute.is_mixed:
                raise InputError(
                    f"mmengine's TestLoop does not support --precision {requested}. "
                    + advise('Use --cfg-options test_cfg.fp16=True instead.', 'Set test_cfg.fp16=True in the config.')
                )
            self.logger.info(f'Testing on {self.compute if requested else self.compute.hardware}')
            with self.compute.activate() if requested else nullcontext():
                return super().test()

    def build_logger(self, *args: Any, **kwargs: Any) -> Any:
        # mmengine looks up loggers and message hubs by this name, which is the config's plus the time in seconds.
        # Two runs that a process starts within one second would share them.
        name, number = self._experiment_name, 1
        while MMLogger.check_instance_created(self._experiment_name):
            number += 1
            self._experiment_name = f'{name}_{number}'
        logger = super().build_logger(*args, **kwargs)
        write_log_in_utf8(logger)
        hide_boilerplate(logger)
        if self.compute.fallback_reason and self.rank == 0:
            logger.warning(cpu_fallback_warning(self.compute))
        return logger

    def dump_config(self) -> None:
        """Write the expanded config to the work folder, unless the config is from there and would be overwritten."""
        if not self.cfg.filename or Path(self.cfg.filename).resolve().parent != Path(self.work_dir).resolve():
            super().dump_config()

    def wrap_model(self, model_wrapper_cfg: dict[str, Any] | None, model: nn.Module) -> nn.Module:
        if is_model_wrapper(model):
            return super().wrap_model(model_wrapper_cfg, model)
        replace_adaptive_pooling(model)
        if self.cfg.get('channels_last'):
            to_channels_last(model)
        if self.cfg.get('checkpoint_activations'):
            checkpoint_activations(model)
        if self.compute.is_mmengine_device:
            model = super().wrap_model(model_wrapper_cfg, model)
        else:  # mmengine would move the model to its default accelerator
            model = revert_sync_batchnorm(model.to(self.compute.device))
            if self.distributed:
                find_unused = self.cfg.get('find_unused_parameters', False)
                model = MMDistributedDataParallel(model, broadcast_buffers=False, find_unused_parameters=find_unused)
        guard_batch_norms(model)
        return model

    def _check_evaluation(self, stage: str) -> None:
        loop = getattr(self, f'{stage}_loop')
        if loop is not None and not isinstance(loop, SceneValLoop | SceneTestLoop):  # which check themselves
            check_stock_loop(self, stage, loop)

    def _init_model_weights(self) -> None:
        dataset = self.train_dataloader.dataset
        match_band_order(self, 'train', dataset)
        card = build_card(self, dataset) if holds_scenes(dataset) else None
        if card:
            check_model_fits_data(unwrap_model(self), card)
        check_object_targets(unwrap_model(self), dataset)
        check_training(self)
        self._check_evaluation('val')
        if self._resume and (self._load_from or list_run_checkpoints(self)):
            return  # the checkpoint has every weight, and the pretrained ones may no longer be available
        if backbone := getattr(unwrap_model(self), 'backbone', None):
            restore_init_cfg(backbone, self.cfg.get('model', {}).get('backbone') or {})
        bands, is_reversed = (card.qualified_bands, card.reverse_bands) if card else ((), False)
        with pretrained_init(unwrap_model(self), bands, is_reversed) as read, override_checkpoint_loader(read):
            super()._init_model_weights()

    def load_or_resume(self) -> None:
        if not self._is_training:
            stage = 'test' if self._is_testing else 'val'
            match_band_order(self, stage, getattr(self, f'{stage}_dataloader').dataset)
        if self._is_training and not self._has_loaded:
            start_training(self, self._load_from, self._resume)
        elif self._load_from and not self._has_loaded:
            self._resume = False  # or EMAHook would put the unaveraged weights back
            load_weights(self, str(self._load_from))
        if not self._is_training:
            check_stock_loop_order(self, stage)

    def load_checkpoint(self, filename: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights(self, str(filename)).content

    def resume(self, filename: str, *args: Any, **kwargs: Any) -> None:
        restore_checkpoint(self, load_weights(self, str(filename)))
        self.logger.info(f'Resumed at iteration {self.iter}')

    @master_only
    def save_checkpoint(
        self,
        out_dir: str,
        filename: str,
        file_client_args: Any = None,
        save_optimizer: bool = True,
        save_param_scheduler: bool = True,
        meta: dict[str, Any] | None = None,
        by_epoch: bool = True,
        backend_args: Any = None,
    ) -> None:
        # The epoch or iteration that has just ended is not yet counted.
        epoch, iteration = (self.epoch + 1, self.iter) if by_epoch else (self.epoch, self.iter + 1)
        meta = {'epoch': epoch, 'iter': iteration, **(meta or {})}
        if not torch.stack([parameter.isfinite().all() for parameter in self.model.parameters()]).all():
            raise InputError(
                f'The weights are not finite at iteration {meta["iter"]}, so they were not saved. '
                'Lower the learning rate.'
            )
        content = build_checkpoint(self, meta, save_optimizer, save_param_scheduler)
        self.call_hook('before_save_checkpoint', checkpoint=content)
        write_checkpoint(content, Path(out_dir, filename))
