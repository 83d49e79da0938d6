"""Knowledge distillation from an earlier model, so that fine-tuning keeps what that model knew."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
import torch
from mmengine.dataset import pseudo_collate
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor, nn

from ...checkpoints.builder import restore_segmentor
from ...checkpoints.format import Checkpoint
from ...common.errors import InputError
from ...common.private_torch import BATCH_NORMS
from ...datasets.samplers import seeded_index
from ...inference.backends.fusion import fuse_for_inference
from ...models.losses import DistillationLoss
from ..checkpointing import unwrap_model

PRIOR_CROPS, _PRIOR_PIXELS = 64, 1001  # the pixels are per crop, and odd so that they spread over its columns
_SCALING_STEPS, _MIN_FRACTION = 100, 1e-3  # a class that is rarer keeps its bias, more or less


def list_distillation_losses(model: nn.Module) -> list[DistillationLoss]:
    return [module for module in model.modules() if isinstance(module, DistillationLoss)]


def attach_teacher(model: Any, teacher: Any) -> None:
    """Run ``teacher`` on each training batch of ``model``, and hand its logits to the distillation losses."""
    losses, teacher = list_distillation_losses(model), fuse_for_inference(teacher)

    @torch.no_grad()
    def run_teacher(backbone: nn.Module, inputs: tuple[Tensor]) -> None:
        if backbone.training:
            logits = teacher.decode_head(teacher.extract_feat(inputs[0]))
            for loss in losses:
                loss.teacher_logits = logits

    model.backbone.register_forward_pre_hook(run_teacher)


def freeze_norm_statistics(model: nn.Module) -> None:
    for module in model.modules():
        if isinstance(module, BATCH_NORMS):
            module.eval()


def fit_bias(logits: Tensor, fractions: Tensor) -> Tensor:
    """Return the bias with which (pixels, classes) logits have these mean probabilities, by iterative scaling."""
    bias = torch.zeros_like(fractions)
    for _ in range(_SCALING_STEPS):
        bias += ((fractions + _MIN_FRACTION) / ((logits + bias).softmax(1).mean(0) + _MIN_FRACTION)).log()
    return bias


@HOOKS.register_module()
class DistillationHook(Hook):
    """A hook that runs a trained model beside the one in training, as the teacher of :class:`DistillationLoss`.

    Both get the same normalised batch, so the teacher must have the same bands and normalisation. ``blend`` and
    ``prior_datasets`` act after the last step, and need the teacher's network and classes.

    Args:
        checkpoint: The teacher. Its classes must be the first ones of the model in training.
        norm_eval: Keep BatchNorm's running statistics, which would otherwise follow the new imagery.
        blend: Move the weights this fraction of the way back to the teacher's, as WiSE-FT does (Wortsman et al., 2022).
        prior_datasets: Indices into the training ``ConcatDataset``. The classifier's bias is set so that on these
            datasets each class is as frequent as the teacher finds it.
    """

    def __init__(
        self, checkpoint: str, norm_eval: bool = True, blend: float = 0, prior_datasets: Sequence[int] = ()
    ) -> None:
        self.checkpoint, self.norm_eval, self.blend, self.prior_datasets = checkpoint, norm_eval, blend, prior_datasets
        self._teacher: Any = None
        self._teacher_weights: dict[str, Tensor] = {}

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
        if self.blend or self.prior_datasets:
            self._teacher_weights = {name: weight.detach().clone() for name, weight in teacher.named_parameters()}
            shapes = {name: weight.shape for name, weight in model.named_parameters()}
            if any(shapes.get(name) != weight.shape for name, weight in self._teacher_weights.items()):
                raise InputError(
                    f'{self.checkpoint} is another network, or has fewer classes. Remove blend and prior_datasets.'
                )
        self._teacher = teacher.to(next(model.parameters()).device)
        attach_teacher(model, self._teacher)

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        if self.norm_eval:
            freeze_norm_statistics(runner.model)

    def _restore_prior(self, model: Any, runner: Runner) -> None:
        members = [runner.train_dataloader.dataset.datasets[index] for index in self.prior_datasets]
        generator, own, theirs = np.random.default_rng(0), list[Tensor](), list[Tensor]()
        for member in islice(cycle(members), PRIOR_CROPS):
            item = member[seeded_index(int(generator.integers(len(member))), int(generator.integers(2**32)))]
            image = model.data_preprocessor(pseudo_collate([item]), True)['inputs']
            with runner.optim_wrapper.optim_context(runner.model):
                for network, found in ((model, own), (self._teacher, theirs)):
                    logits = network.decode_head(network.extract_feat(image))[0].flatten(1).T
                    found.append(logits[:: max(1, len(logits) // _PRIOR_PIXELS)].float())
        model.decode_head.conv_seg.bias += fit_bias(torch.cat(own), torch.cat(theirs).softmax(1).mean(0))

    @torch.no_grad()
    def after_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        if not self.is_last_train_iter(runner):
            return
        model = unwrap_model(runner)
        for name, start in self._teacher_weights.items():
            weight = model.get_parameter(name)
            weight.lerp_(start.to(weight), self.blend)
        if self.prior_datasets:
            self._restore_prior(model.eval(), runner)
