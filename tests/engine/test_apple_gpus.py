"""Training, testing and prediction on the code paths for mps, checked against torch's own lists of its ops."""

import ast
import functools
import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from mmrs.engine import runner
from mmrs.engine.loops.train_step import TrainingStep
from mmrs.inference.tiling.sliding_window import SlidingWindow
from mmrs.ops.modes import imitate_device

from ..helpers import NETWORKS

TORCH = Path(torch.__file__).parent
FAILURES = TORCH / 'testing/_internal/common_mps.py'
DECLARATIONS = TORCH.parent / 'torchgen/packaged/ATen/native/native_functions.yaml'
pytestmark = pytest.mark.skipif(not FAILURES.is_file(), reason='this torch ships no list for mps')


@functools.cache
def listed_as_unimplemented():
    """Map each op that torch lists as unimplemented on mps to its failing dtypes, or to None if all fail."""
    for node in ast.walk(ast.parse(FAILURES.read_text())):
        target = getattr(node, 'target', None) or getattr(node, 'targets', [None])[0]
        if getattr(target, 'id', '') == 'UNIMPLEMENTED_XFAILLIST' and isinstance(node.value, ast.Dict):
            pairs = zip(node.value.keys, node.value.values, strict=True)
            types = {name.value: getattr(value, 'elts', None) for name, value in pairs}
            return {
                name.removeprefix('nn.functional.'): each and list(map(ast.unparse, each))
                for name, each in types.items()
            }
    raise AssertionError('torch has moved its list')


@functools.cache
def declarations():
    entries = re.split(r'^- func: ', DECLARATIONS.read_text(), flags=re.MULTILINE)[1:]
    return {entry.partition('(')[0]: re.sub('#.*', '', entry) for entry in entries}


def has_mps_kernel(name):
    entry = declarations().get(name, '')  # an undeclared op is generated from its other overloads
    if re.search(r'\bMPS\b|Composite', entry):
        return True
    if delegate := re.search(r'structured_delegate: (\S+)', entry):
        return has_mps_kernel(delegate[1])
    return 'dispatch:' not in entry


class FunctionWatcher(TorchFunctionMode):
    def __init__(self, found):
        super().__init__()
        self.found = found

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, '__name__', '')
        # torch lists `to` only for casts to float64, which OpWatcher detects, and `grid_sample` only for 5-D input.
        is_other_case = name == 'to' or (name == 'grid_sample' and args[0].ndim == 4)
        if name in listed_as_unimplemented() and not is_other_case:
            failing = listed_as_unimplemented()[name]
            if failing is None or str(args[0].dtype) in failing:
                self.found.add(name)
        return function(*args, **(kwargs or {}))


class OpWatcher(TorchDispatchMode):
    def __init__(self, found):
        super().__init__()
        self.found = found

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.name().removeprefix('aten::')
        # torch itself picks its CPU kernel for attention. On mps it picks another.
        if not has_mps_kernel(name) and not name.startswith('_scaled_dot_product_flash_attention_for_cpu'):
            self.found.add(name)
        out = op(*args, **(kwargs or {}))
        if any(torch.is_tensor(x) and x.dtype == torch.float64 for x in tree_leaves(out)):
            self.found.add(f'{name} in float64')
        return out


def find_unsupported(run):
    found = set()
    with imitate_device('mps'), FunctionWatcher(found), OpWatcher(found):
        run()
    return found


def test_each_kind_of_unsupported_op_is_detected():
    x = torch.ones(1, 2, 4, 4)
    assert {'pdist', '_pdist_forward'} <= find_unsupported(lambda: F.pdist(x[0, 0]))  # listed, and without a kernel
    assert '_to_copy in float64' in find_unsupported(x.double)


@pytest.mark.parametrize('name', [*(f'{network}_nano' for network in NETWORKS), 'upernet_r18'])
def test_no_unsupported_op_is_reached(cli, tiny, tmp_path, monkeypatch, name):
    found = set()

    def watch(original):
        def run(*args, **kwargs):
            results = []
            found.update(find_unsupported(lambda: results.append(original(*args, **kwargs))))
            found.add(f'ran {original.__qualname__}')
            return results[0]

        return run

    # Watch everything that runs on the device. The model is built on the CPU.
    for owner, method in ((TrainingStep, '__call__'), (SlidingWindow, 'planes'), (runner, 'check_model_fits_data')):
        monkeypatch.setattr(owner, method, watch(getattr(owner, method)))
    cli('config', f'{name}_dubai-256', tiny.data, '--out', tmp_path / 'config.py')
    common = ('--work-dir', tmp_path, '--crop-size', 64, '--cfg-options', 'train_cfg.val_begin=9')
    cli('train', tmp_path / 'config.py', '--max-iters', 1, *common)
    few = ('test_dataloader.dataset.scenes=[val1]', 'tta_model.scales=[0.5]')
    cli('test', tmp_path / 'config.py', tmp_path / 'iter_1.pth', '--tta', *common, *few)
    assert found == {'ran TrainingStep.__call__', 'ran SlidingWindow.planes', 'ran check_model_fits_data'}
