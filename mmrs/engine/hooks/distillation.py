"""Knowledge distillation from an earlier model, so that fine-tuning keeps what that model knew."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import count, cycle, islice
from typing import Any

import numpy as np
import torch
from mmengine.dataset import Compose, pseudo_collate
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor, nn

from ...checkpoints.builder import restore_segmentor
from ...checkpoints.format import Checkpoint
from ...common.device.compute import adaptive_num_threads
from ...common.errors import InputError, plural
from ...common.limits import IGNORE
from ...common.private_torch import BATCH_NORMS
from ...datasets.samplers import seeded_index
from ...datasets.wrappers import list_members, with_pipeline
from ...inference.backends.fusion import fuse_for_inference
from ...models.layers.basic import resize, spatial_size
from ...models.layers.rewriting import to_channels_last
from ...models.losses import DistillationLoss
from ...models.objects import ObjectEncoderDecoder
from ..checkpointing import unwrap_model
from ..inversion import invert

BIAS_CROPS, _BIAS_GRID = 64, 32  # the bias is refitted on this many crops, at this many pixels a side
_MAX_BIAS_CHANGE = 0.5  # enough to undo oversampling, and too little to undo what was learnt with confidence
_SCALING_STEPS, _MIN_FRACTION = 100, 1e-3  # a class that is rarer keeps its bias, more or less


def list_distillation_losses(model: nn.Module) -> list[DistillationLoss]:
    return [module for module in model.modules() if isinstance(module, DistillationLoss)]


def attach_teacher(model: Any, teacher: Any) -> None:
    """Run ``teacher`` on each training batch of ``model``, and hand its logits to the distillation losses.

    If both have an object head, that of ``model`` gets the logits of the teacher's.
    """
    losses, teacher = list_distillation_losses(model), fuse_for_inference(teacher)
    holds_objects = all(isinstance(each, ObjectEncoderDecoder) for each in (model, teacher))

    @torch.no_grad()
    def run_teacher(backbone: nn.Module, inputs: tuple[Tensor]) -> None:
        if backbone.training:
            with teacher.record_features() if holds_objects else nullcontext() as get_features:
                logits = teacher.decode_head(teacher.extract_feat(inputs[0]))
            if get_features:
                model.object_head.teacher_logits = teacher.object_head(get_features())
            for loss in losses:
                loss.teacher_logits = logits

    model.backbone.register_forward_pre_hook(run_teacher)


def freeze_norm_statistics(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(module, BATCH_NORMS):
            module.eval()


def fit_bias(logits: Tensor, targets: Tensor) -> Tensor:
    """Return the bias that minimises the cross-entropy of (pixels, classes) logits, by iterative scaling.

    Each row of ``targets`` sums to its pixel's weight.
    """
    weights = targets.sum(1) / targets.sum()
    fractions, bias = targets.sum(0) / targets.sum(), logits.new_zeros(logits.shape[1])
    for _ in range(_SCALING_STEPS):
        bias += ((fractions + _MIN_FRACTION) / (weights @ (logits + bias).softmax(1) + _MIN_FRACTION)).log()
    return bias - bias.mean()


def _load_crops(model: Any, dataset: Any, transforms: Sequence[Any]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield preprocessed images and labels without end, in batches of one. None is placed by oversampling."""

    def without_oversampling(results: dict[str, Any]) -> dict[str, Any]:
        return {**results, 'foreground_sampler': None}

    dataset, generator = with_pipeline(dataset, Compose([without_oversampling, *transforms])), np.random.default_rng(0)
    for seed in count():
        item = dataset[seeded_index(int(generator.integers(len(dataset))), seed)]
        data = model.data_preprocessor(pseudo_collate([item]), True)
        yield data['inputs'], data['data_samples'][0].gt_sem_seg.data


def _draw_replay_crop(crops: Tensor) -> Tensor:
    """Return one of the crops, rolled and flipped at random."""
    index, rows, columns, flips = torch.randint(2**20, (4,), device='cpu').tolist()
    crop = crops[index % len(crops)].roll((rows, columns), (1, 2)).flip([axis for axis in (1, 2) if flips & axis])
    return crop.mT if flips & 4 and crop.shape[1] == crop.shape[2] else crop


@HOOKS.register_module()
class DistillationHook(Hook):
    """A hook that runs a trained model beside the one in training, as the teacher of :class:`DistillationLoss`.

    Both get the same normalised batch, so the teacher must have the same bands and normalisation.

    Args:
        checkpoint: The teacher. Its classes must be the first ones of the model in training.
        norm_eval: Keep BatchNorm's running statistics, which would otherwise follow the new imagery.
        refit_bias: After the last step, refit the classifier's bias on plain crops of each training dataset and of the
            replay, since crops that are placed on sparse labels inflate those classes. It needs the teacher's classes.
        replay_crops: Stand in for the teacher's training data with this many synthetic crops, which then replace every
            other crop of a batch. They are crops of the first training dataset, changed by DeepInversion (Yin et al.,
            2020) to match the statistics in the teacher's BatchNorms.
    """

    def __init__(
        self, checkpoint: str, norm_eval: bool = True, refit_bias: bool = False, replay_crops: int = 0
    ) -> None:
        self.checkpoint, self.norm_eval, self.refit_bias = checkpoint, norm_eval, refit_bias
        self.replay_crops = replay_crops
        self._position = 0  # of the next crop, among all of the run
        self._teacher: Any = None
        self._replay: Tensor | None = None

    def before_train(self, runner: Runner) -> None:
        model = unwrap_model(runner)
        if not list_distillation_losses(model):
            raise InputError("DistillationHook needs dict(type='DistillationLoss') in the head's loss_decode.")
        teacher, card, _ = restore_segmentor(Checkpoint.read(self.checkpoint), None)
        classes = list(runner.train_dataloader.dataset.metainfo['classes'])
        if classes[: len(card.classes)] != card.classes:
            raise InputError(
                f'{self.checkpoint} has the classes {card.classes}, with which those of the dataset, {classes}, do not '
                'begin. Give DistillationHook the model that this one starts from.'
            )
        if self.refit_bias and classes != card.classes:
            raise InputError(f'{self.checkpoint} has fewer classes than the dataset. Remove refit_bias.')
        self._teacher = teacher.to(next(model.parameters()).device)
        if self.replay_crops:  # before the teacher's BatchNorms are fused
            self._start_replay(model, runner)
        attach_teacher(model, self._teacher)

    def _start_replay(self, model: Any, runner: Runner) -> None:
        runner.logger.info(f"Synthesising {plural(self.replay_crops, 'crop')} in place of the teacher's training data")
        dataset = list_members(runner.train_dataloader.dataset)[0]
        augmented = islice(_load_crops(model, dataset, dataset.pipeline.transforms), self.replay_crops)
        starts = torch.cat([image for image, _ in augmented])
        teacher = to_channels_last(self._teacher).eval().requires_grad_(False)
        with adaptive_num_threads():
            crops = torch.cat([invert(teacher, part) for part in starts.split(runner.train_dataloader.batch_size)])
        self._replay = crops

        def replace_crops(preprocessor: nn.Module, inputs: Any, data: dict[str, Any]) -> None:
            if model.training:
                for index in range(1 - self._position % 2, len(data['inputs']), 2):
                    data['inputs'][index] = _draw_replay_crop(crops)
                    data['data_samples'][index].gt_sem_seg.data.fill_(IGNORE)
                self._position += len(data['inputs'])

        model.data_preprocessor.register_forward_hook(replace_crops)

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        self._position = runner.iter * runner.train_dataloader.batch_size
        if self.norm_eval:
            freeze_norm_statistics(runner.model)

    def _load_plain_crops(self, model: Any, runner: Runner) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield crops without augmentation, from each dataset in turn. A bias must suit the earlier imagery too."""
        plain = {'type': 'LoadRandomWindow', 'crop_size': model.data_preprocessor.size}, {'type': 'PackSegInputs'}
        sources = [_load_crops(model, each, plain) for each in list_members(runner.train_dataloader.dataset)]
        if self._replay is not None:
            unlabelled = self._replay.new_full((1, *self._replay.shape[2:]), IGNORE, dtype=torch.long)
            sources.append((crop, unlabelled) for crop in cycle(self._replay.split(1)))
        return map(next, islice(cycle(sources), BIAS_CROPS))

    def _refit_bias(self, model: Any, runner: Runner) -> None:
        loss, logits, targets = list_distillation_losses(model)[0], list[Tensor](), list[Tensor]()
        for image, labels in self._load_plain_crops(model, runner):
            with runner.optim_wrapper.optim_context(runner.model):
                outputs = [network.decode_head(network.extract_feat(image)) for network in (model, self._teacher)]
            own, teacher = (resize(each.float().contiguous(), spatial_size(image)) for each in outputs)
            step = max(1, min(labels.shape[1:]) // _BIAS_GRID)
            for values, found in ((own, logits), (loss.make_targets(teacher, labels), targets)):
                found.append(values[0, :, ::step, ::step].flatten(1).T)
        change = fit_bias(torch.cat(logits), torch.cat(targets))
        model.decode_head.conv_seg.bias += change.clamp(-_MAX_BIAS_CHANGE, _MAX_BIAS_CHANGE)

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if self.refit_bias and self.is_last_train_iter(runner):
            self._refit_bias(unwrap_model(runner).eval(), runner)
