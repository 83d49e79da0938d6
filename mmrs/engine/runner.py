"""The runner that our configs name as ``runner_type``."""

import copy
import shutil
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from mmengine.config import Config
from mmengine.dist import barrier, is_distributed, is_main_process, master_only
from mmengine.model import MMDistributedDataParallel, revert_sync_batchnorm
from mmengine.runner import BaseLoop, CheckpointLoader, Runner
from mmseg.registry import RUNNERS
from torch import nn

from ..checkpoints.card import ModelCard
from ..checkpoints.embedded_config import model_config
from ..checkpoints.format import numbered_checkpoints, write_checkpoint
from ..common.config_edits import DATALOADERS, follow_data_root
from ..common.errors import InputError
from ..common.files import remove_partial_files
from ..common.safe_load import DamagedFileError, load_torch_file
from ..datasets.scenes import SceneDataset
from ..inference.folding import to_channels_last
from ..models.pretrained.download import local_weights
from .console import quieten
from .distributed import check_launcher, init_gloo, on_cpu
from .optim import for_cpu
from .preflight import check_model_fits_data
from .recompute import checkpoint_activations
from .training_state import bare_model, capture, each_scheduler, load_weights, restore


@RUNNERS.register_module()
class SceneRunner(Runner):
    """mmengine's runner with safe, atomic checkpoints, and with ``--amp`` and launchers that work on CPUs.

    It reads two more top-level keys: ``checkpoint_activations`` and ``channels_last``.
    """

    @classmethod
    def from_cfg(cls, cfg: Config) -> 'SceneRunner':
        cfg = copy.deepcopy(cfg)
        follow_data_root(cfg, [cfg.get(name) for name in DATALOADERS])
        return super().from_cfg(cfg)

    def build_optim_wrapper(self, optim_wrapper: Any) -> Any:
        if isinstance(optim_wrapper, dict) and on_cpu():
            optim_wrapper = for_cpu(optim_wrapper)
        return super().build_optim_wrapper(optim_wrapper)

    def setup_env(self, env_cfg: dict[str, Any]) -> None:
        if self.distributed and not is_distributed():
            check_launcher(self.launcher)
            if on_cpu():
                init_gloo(self.launcher, env_cfg.get('dist_cfg', {}).get('port'))
        super().setup_env(env_cfg)

    def build_logger(self, *args: Any, **kwargs: Any) -> Any:
        logger = super().build_logger(*args, **kwargs)
        quieten(logger)
        return logger

    def dump_config(self) -> None:
        """A config that lies in the work folder is the user's, and would be replaced by its own expansion."""
        if not self.cfg.filename or Path(self.cfg.filename).resolve().parent != Path(self.work_dir).resolve():
            super().dump_config()

    def wrap_model(self, model_wrapper_cfg: dict[str, Any] | None, model: nn.Module) -> nn.Module:
        if self.cfg.get('channels_last'):
            to_channels_last(model)
        if self.cfg.get('checkpoint_activations'):
            checkpoint_activations(model)
        if not (self.distributed and on_cpu()):
            return super().wrap_model(model_wrapper_cfg, model)
        find_unused = self.cfg.get('find_unused_parameters', False)
        return MMDistributedDataParallel(
            revert_sync_batchnorm(model), broadcast_buffers=False, find_unused_parameters=find_unused
        )

    def _init_model_weights(self) -> None:
        dataset = self.train_dataloader.dataset
        if isinstance(dataset, SceneDataset):
            check_model_fits_data(bare_model(self), ModelCard.from_config(model_config(self.cfg), dataset.metainfo))
        ends = [scheduler.end for scheduler in each_scheduler(self.param_schedulers) if not scheduler.by_epoch]
        if ends and max(ends) < self.max_iters:
            self.logger.warning(
                f'The schedule ends at iteration {max(ends)} of {self.max_iters}. --max-iters stretches both.'
            )
        if self._resume and (self._load_from or self._resumable()):
            return  # the checkpoint has every weight, and the pretrained ones may be out of reach by now

        def read_safely(filename: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
            return load_torch_file(local_weights(filename))

        # Stock backbones load their pretrained weights through this method, which would unpickle them.
        with mock.patch.object(CheckpointLoader, 'load_checkpoint', read_safely):
            super()._init_model_weights()

    def _checkpoint_folder(self) -> Path:
        """Where the checkpoint hook will write. It works that out itself only after the run has resumed."""
        chosen = (self.cfg.get('default_hooks', {}).get('checkpoint') or {}).get('out_dir')
        return Path(chosen, Path(self.work_dir).name) if chosen and chosen != self.work_dir else Path(self.work_dir)

    def _resumable(self) -> list[Path]:
        return numbered_checkpoints(self._checkpoint_folder())

    def _resume_newest(self) -> None:
        candidates = self._resumable()
        for path in candidates:
            try:
                return self.resume(str(path))
            except DamagedFileError as error:
                if path == candidates[-1]:
                    raise
                self.logger.warning(f'{error} Falling back to the checkpoint before it.')
        return None

    def _set_earlier_run_aside(self) -> None:
        """A new run would overwrite its checkpoints, and a later --resume would mix the two."""
        earlier = self._resumable()
        barrier()
        if earlier and is_main_process():
            folder = self._checkpoint_folder() / f'before_{self.timestamp}'
            folder.mkdir(exist_ok=True)
            for path in (
                *earlier,
                *Path(self.work_dir).glob('curves.*'),
                *self._checkpoint_folder().glob('best_*.pth'),
            ):
                shutil.move(path, folder / path.name)
            self.logger.warning(
                f"Moved an earlier run's checkpoints to {folder}. To continue a run instead, pass --resume."
            )

    def load_or_resume(self) -> None:
        if self._has_loaded:
            return
        is_training = isinstance(self._train_loop, BaseLoop)
        if is_training and is_main_process():
            remove_partial_files(self._checkpoint_folder(), 'iter_')
        is_resuming = is_training and self._resume
        # After a fine-tuning run has saved, --resume means that run, not the weights that it began with.
        names_own = self._load_from and Path(self._load_from).resolve().parent == self._checkpoint_folder().resolve()
        if is_resuming and self._resumable() and not names_own:
            self._resume_newest()
        elif is_resuming and self._load_from:
            self.resume(self._load_from)
        else:
            if is_resuming:
                self.logger.warning(
                    f'{self._checkpoint_folder()} has no checkpoint to resume from. Starting from the beginning.'
                )
            if self._load_from:
                load_weights(self, str(self._load_from), fine_tuning=is_training)
            if is_training:
                self._set_earlier_run_aside()

    def load_checkpoint(self, filename: str, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_weights(self, str(filename)).content

    def resume(self, filename: str, *args: Any, **kwargs: Any) -> None:
        restore(self, load_weights(self, str(filename)))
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
        meta = {'epoch': self.epoch + by_epoch, 'iter': self.iter + (not by_epoch), **(meta or {})}
        if not all(torch.isfinite(parameter).all() for parameter in self.model.parameters()):
            raise InputError(
                f'The weights are not finite at iteration {meta["iter"]}, so they were not saved. '
                'Lower the learning rate.'
            )
        content = capture(self, meta, save_optimizer, save_param_scheduler)
        self.call_hook('before_save_checkpoint', checkpoint=content)
        write_checkpoint(content, Path(out_dir, filename))
