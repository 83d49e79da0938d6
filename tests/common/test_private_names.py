"""Only private_torch.py and private_mmengine.py use other packages' private APIs, and both work without them."""

import ast
from types import SimpleNamespace

import pytest
import torch
from mmengine.config import Config
from mmengine.runner import CheckpointLoader

from mmrs.common import private_torch
from mmrs.engine import private_mmengine
from mmrs.inference.backends.fusion import PackedConv2d, fuse_for_inference

from ..helpers import ROOT

EXEMPT_FILES = ('private_torch.py', 'private_mmengine.py')


def is_private(name):
    return name.startswith('_') and not name.endswith('__')


def find_private_uses(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) in ('self', 'cls', 'super()')
            assigns_class = node.attr == '__class__' and isinstance(node.ctx, ast.Store)
            is_type_hint = ast.unparse(node) == 'argparse._ActionsContainer'  # for a parser or one of its groups
            is_documented = ast.unparse(node) == 'os._exit'  # public, in spite of its name
            if assigns_class or (is_private(node.attr) and not (is_own or is_type_hint or is_documented)):
                yield ast.unparse(node)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [alias.name for alias in node.names]
            if any(map(is_private, names)) or 'unittest' in ast.unparse(node):
                yield ast.unparse(node)


def test_the_source_uses_no_private_names_or_mocks():
    example = 'from unittest import mock\nfrom a import _b\nx.__class__ = y._z\nself._own'
    assert len(list(find_private_uses(example))) == 4
    files = [path for path in (ROOT / 'mmrs').rglob('*.py') if path.name not in EXEMPT_FILES]
    assert [(path.name, use) for path in files for use in find_private_uses(path.read_bytes())] == []


@pytest.mark.parametrize('has_ops', [True, False])
def test_without_the_packing_ops_the_plain_layers_stay(monkeypatch, has_ops):
    if has_ops and not private_torch.can_pack():
        pytest.skip('this torch has no packed weights')
    if not has_ops:
        monkeypatch.setattr(private_torch, '_PACKING_OPS', ('_gone',))
    model, x = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3)), torch.randn(1, 3, 8, 8)
    with torch.no_grad():
        expected = model(x)
        torch.testing.assert_close(fuse_for_inference(model)(x), expected)
    assert isinstance(model[0], PackedConv2d) == has_ops


def test_missing_private_torch_functions_have_fallbacks(monkeypatch):
    monkeypatch.delattr(torch.cpu, '_is_avx512_bf16_supported', raising=False)
    monkeypatch.delattr(torch._utils, '_rebuild_parameter')
    assert not private_torch.cpu_has_bfloat16()
    assert set(private_torch.tensor_rebuilders()) == {'torch._utils._rebuild_tensor', 'torch._utils._rebuild_tensor_v2'}
    private_torch.stop_workers(iter([]))


def test_a_runner_without_mmengines_private_fields():
    seeded = {}
    config = Config({'load_from': 'a.pth', 'randomness': {'seed': 0, 'deterministic': True}})
    runner = SimpleNamespace(cfg=config, set_randomness=seeded.update, train_loop=SimpleNamespace(), iter=0)
    assert private_mmengine.get_load_from(runner) == 'a.pth'
    assert not private_mmengine.is_training(runner) and not private_mmengine.has_loaded(runner)
    assert private_mmengine.accumulative_counts(object()) == 1
    private_mmengine.reseed(runner, 5)
    assert seeded == {'seed': 5, 'deterministic': True}
    with pytest.raises(RuntimeError, match='Cannot resume with this version of mmengine'):
        private_mmengine.set_epoch_and_iter(runner, 0, 30)


def test_mmengines_loader_is_restored_after_an_error():
    stock = vars(CheckpointLoader)['load_checkpoint']
    with pytest.raises(KeyError), private_mmengine.override_checkpoint_loader(lambda name: {'read': name}):
        CheckpointLoader.load_checkpoint('a.pth', map_location='cpu')['missing']
    assert vars(CheckpointLoader)['load_checkpoint'] is stock
