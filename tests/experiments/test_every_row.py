"""Every row of every table builds and takes a training step. Rows with the same network share one step."""

import copy
from typing import ClassVar

import pytest
import torch
from mmengine.optim import build_optim_wrapper
from mmengine.registry import DefaultScope
from mmengine.structures import PixelData
from mmseg.models.decode_heads import decode_head
from mmseg.structures import SegDataSample

from mmrs.checkpoints.builder import build_model, build_without_weights
from mmrs.common.config import PAPER_CONFIGS, drop_pretrained, nested_dicts
from mmrs.datasets.facts import BENCHMARKS
from mmrs.datasets.manifest import Manifest
from mmrs.engine.memory import estimate_training_memory
from mmrs.experiments.complexity import count_model_macs
from mmrs.experiments.reproduce.paper_tables import RecipeChanges, load_paper, row_config

from ..helpers import samples
from .known_shapes import KnownShapes

FOUR_BANDS = Manifest('own', list('abc'), [], list('RGBN'), 'uint16', [1.0] * 4, [2.0] * 4, splits={'train': []})


def rows_by_network(is_nano):
    found = {}
    for paper in map(load_paper, PAPER_CONFIGS):
        for table in paper.tables:
            for row in table.implemented_rows:
                overrides = [*row.overrides, *table.nano_overrides] if is_nano else row.overrides
                name = ' '.join([row.model or paper.name, *(override.partition('.')[2] for override in overrides)])
                found.setdefault(name, []).append((paper, table, row))
    return found


ROWS, NANO_ROWS = rows_by_network(False), rows_by_network(True)


def bare_network(config):
    """Return the model config without pretrained weights or the keys that depend on the data and the recipe."""
    config = copy.deepcopy(config)
    drop_pretrained(config)
    for part in list(nested_dicts(config.model)):
        for key in ('num_classes', 'loss_decode', 'data_preprocessor', 'test_cfg', 'init_cfg'):
            part.pop(key, None)
    return config.model


def take_step(config, model, images, labels):
    with DefaultScope.overwrite_default_scope('mmseg'):
        optimiser = build_optim_wrapper(model, config.optim_wrapper)
    loss, _ = model.parse_losses(model.train()(images, labels, mode='loss'))
    optimiser.backward(loss)
    unreached = [name for name, weight in model.named_parameters() if weight.requires_grad and weight.grad is None]
    assert unreached == []
    optimiser.step()
    return loss


class StubBackbone(torch.nn.Module):
    """A stub for a backbone that an earlier row has already tested. It returns features of the same shapes."""

    shapes_by_settings: ClassVar = {}

    def __init__(self, shapes):
        super().__init__()
        self.shapes = shapes

    def forward(self, images):
        return tuple(images.new_empty(shape).requires_grad_().clone() for shape in self.shapes)


@pytest.mark.parametrize('network', ROWS)
def test_at_the_papers_size(network, monkeypatch):
    """On the meta device, where tensors have shapes and no values."""
    monkeypatch.setattr(decode_head, 'accuracy', lambda logits, *_, **__: logits.new_zeros(1))  # it needs real values
    configs = [row_config(paper, table, row, RecipeChanges()) for paper, table, row in ROWS[network]]
    for config, (_, table, _) in zip(configs, ROWS[network], strict=True):
        assert bare_network(config) == bare_network(configs[0])
        counts = {part['num_classes'] for part in nested_dicts(config.model) if 'num_classes' in part}
        assert counts == {len(BENCHMARKS[table.dataset].classes)}

    config, backbone = configs[0], repr(bare_network(configs[0]).backbone)
    if shapes := StubBackbone.shapes_by_settings.get(backbone):
        config.model.backbone = {'type': StubBackbone, 'shapes': shapes}
    model, output_shapes = build_without_weights(config.model), []
    model.backbone.register_forward_hook(lambda _, images, feats: output_shapes.extend(tuple(x.shape) for x in feats))
    labels = SegDataSample(gt_sem_seg=PixelData(data=torch.empty(1, 64, 64, dtype=torch.long, device='meta')))
    with KnownShapes():
        assert take_step(config, model, torch.empty(2, 3, 64, 64, device='meta'), [labels, labels]).shape == ()
    StubBackbone.shapes_by_settings[backbone] = output_shapes


@pytest.mark.parametrize('network', NANO_ROWS)
def test_at_the_nano_size_on_other_bands_and_classes(network):
    configs = [row_config(paper, table, row, RecipeChanges(FOUR_BANDS)) for paper, table, row in NANO_ROWS[network]]
    assert all(bare_network(config) == bare_network(configs[0]) for config in configs)
    assert not any('checkpoint' in part for part in nested_dicts(configs[0].model))
    model = build_model(configs[0].model)
    assert sum(weight.numel() for weight in model.parameters()) < 8e6
    if ' ' not in network:  # rows with overrides have already taken a step at full size
        assert take_step(configs[0], model, torch.randn(2, 4, 64, 64), samples(2, 64, 64, classes=3)).isfinite()


@pytest.mark.parametrize('network', ['ocrnet', 'segmenter', 'danet', 'emanet'])
def test_unusual_baselines_can_be_counted(network):
    """A cascade, a backbone that reads values while it is built, a head with three outputs and one with a state."""
    config = row_config(*NANO_ROWS[network][0], RecipeChanges(FOUR_BANDS))
    assert estimate_training_memory(config, 2) > 1e6
    assert count_model_macs(build_without_weights(config.model), 4, (64, 64)).layers > 1e6
