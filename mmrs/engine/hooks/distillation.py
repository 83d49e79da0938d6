"""Knowledge distillation from an earlier model, so that fine-tuning keeps what that model knew."""

from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor, nn

from ...checkpoints.builder import restore_segmentor
from ...checkpoints.format import Checkpoint
from ...common.errors import InputError
from ...common.private_torch import BATCH_NORMS
from ...inference.backends.fusion import fuse_for_inference
from ...models.losses import DistillationLoss
from ..checkpointing import unwrap_model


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


@HOOKS.register_module()
class DistillationHook(Hook):
    """A hook that runs a trained model beside the one in training, as the teacher of :class:`DistillationLoss`.

    Both get the same normalised batch, so the teacher must have the same bands and normalisation.

    Args:
        checkpoint: The teacher. Its classes must be the first ones of the model in training.
        norm_eval: Keep BatchNorm's running statistics, which would otherwise follow the new imagery.
    """

    def __init__(self, checkpoint: str, norm_eval: bool = True) -> None:
        self.checkpoint, self.norm_eval = checkpoint, norm_eval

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
        attach_teacher(model, teacher.to(next(model.parameters()).device))

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Any = None) -> None:
        if self.norm_eval:
            freeze_norm_statistics(runner.model)
