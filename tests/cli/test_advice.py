"""Every flag that a message advises is one that the command which prints it takes.

The ``cli`` fixture checks the same in all that a test prints, which holds this file's table to the truth.
"""

import ast
import os

import pytest
import torch

from mmrs.common.advice import FLAG, advise, command_flags

from ..advised_flags import find_wrong_flags, flags_by_command
from ..helpers import ROOT

OWN_DATA = ('prepare folder', 'fit')
TRAINING = ('train', 'fit', 'reproduce')
RESTORING = ('predict', 'export', 'cam', 'compare', 'reproduce')
ANY = tuple(name for name in flags_by_command() if name)
# The commands that print each module's messages. The longest prefix counts, and cli/NAME.py is for its own command.
PRINTED_BY = {
    'apis/autofit': ['fit'],
    'apis/export': ['export'],
    'apis/new_config': ['config'],
    'apis/scoring': ['evaluate'],
    'autofit/': ['fit'],
    'autofit/base_config': ['config'],
    'autofit/encoders': ['fit', 'config'],
    'autofit/patches': ['config'],
    'checkpoints/': RESTORING,
    'cli/arguments': ['train', 'test'],
    'cli/__init__': ANY,
    'common/': ANY,
    'common/device/': [*TRAINING, 'test', 'predict', 'cam', 'compare', 'info'],
    'common/device/compute': [*TRAINING, 'test', 'predict', 'compare', 'info'],  # cam is in fp32
    'common/files': [*OWN_DATA, 'prepare potsdam', 'config', 'test', 'predict', 'evaluate', 'compare', 'cam', 'export'],
    'datasets/': ANY,
    'datasets/facts': ['prepare potsdam'],
    'engine/': [*TRAINING, 'test'],
    'engine/distributed': ['train', 'test'],
    'evaluation/': ['evaluate'],
    'evaluation/class_maps': ['evaluate', 'sample'],
    'evaluation/sampling': ['sample'],
    'experiments/cam': ['cam'],
    'experiments/compare/': ['compare', 'reproduce'],
    'experiments/places': ['compare', 'reproduce'],
    'experiments/reproduce/': ['reproduce'],
    'geo/': ANY,
    'geo/poly': ['predict'],
    'inference/': ['predict'],
    'inference/preprocess': ['predict', 'cam'],
    'inference/tiling/': ['predict', 'test', *TRAINING],
    'models/': [*TRAINING, 'config'],
    'prepare/': OWN_DATA,
    'prepare/benchmarks': ['prepare potsdam', 'prepare vaihingen'],
    'prepare/labels/class_file': [*OWN_DATA, 'config'],
    'prepare/pipeline': [*OWN_DATA, 'prepare loveda'],
    'prepare/report/': [*OWN_DATA, 'prepare loveda'],
    'prepare/resume': [*OWN_DATA, 'prepare loveda'],
    'sources/': [*OWN_DATA, 'predict'],
    'sources/mosaic': ['predict'],
    'sources/text_files': [*OWN_DATA, 'predict', 'config'],
    'visualization/': [],  # CSS variables
}
RUN_COMMANDS = ('cli/demo', 'experiments/reproduce/jobs', 'common/config')  # a bare flag there is an argument
# Messages that a command can print only if it was given the flag, or that are about another, by how they start.
NOT_ADVICE = (
    '--accumulate {} must divide',
    '--batch-size {} cannot be divided',
    '--cfg-options takes',
    '--config {} describes none',
    '--data-root cannot tell',
    '--encoding {} is not known',
    '--max-iters needs',
    '--reference {} is not',
    '--seed {} must be',
    '--weights-bands',
    '[it is|they are] labelled only outside --area',
    'background, and ignore with --from',  # in the help of fit alone
    'about {} GiB, or {} with --amp',  # of training, which `mmrs info` describes
    ' --bands {}',  # follows `mmrs prepare potsdam`
    '{} has bands 1 to {}, so --bands',
    "The model's training data had no georeference",
    '{} has no CRS, so its pixel size is not known',
)


def list_messages(node):
    """Yield a module's strings, with {} for their fields, but not docstrings, arguments of commands, or choices."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Call) and getattr(node.func, 'id', None) == 'advise':
        return
    if isinstance(node, ast.Call) and getattr(node.func, 'attr', None) == 'add_argument':
        return
    if isinstance(node, ast.JoinedStr):
        yield ''.join(part.value if isinstance(part, ast.Constant) else '{}' for part in node.values)
        children = [part for part in node.values if not isinstance(part, ast.Constant)]
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
        children = []
    elif isinstance(node, ast.List | ast.Tuple) and node.elts and getattr(node.elts[0], 'value', None) == 'mmrs':
        yield ' '.join(str(part.value) if isinstance(part, ast.Constant) else '{}' for part in node.elts)
        children = []
    else:
        children = ast.iter_child_nodes(node)
    for child in children:
        yield from list_messages(child)


def test_each_command_takes_the_flags_that_its_messages_advise():
    wrong, count = [], 0
    for path in sorted((ROOT / 'mmrs').rglob('*.py')):
        module = path.relative_to(ROOT / 'mmrs').with_suffix('').as_posix()
        for text in filter(FLAG.search, list_messages(ast.parse(path.read_bytes()))):
            prefix = max((prefix for prefix in PRINTED_BY if module.startswith(prefix)), key=len, default=None)
            commands = PRINTED_BY[prefix] if prefix else [module.removeprefix('cli/')]
            if module in RUN_COMMANDS and FLAG.fullmatch(text):
                continue
            count += 1
            if not text.startswith(NOT_ADVICE) and (flags := find_wrong_flags(text, commands)):
                wrong.append(f'{module}: {text!r}: {sorted(flags)[:3]}')
    assert count > 200 and not wrong, '\n'.join(wrong)


def test_every_choice_of_remedies_names_flags_that_some_command_has():
    for path in (ROOT / 'mmrs').rglob('*.py'):
        for call in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(call, ast.Call) and getattr(call.func, 'id', None) == 'advise':
                for remedy in call.args:
                    flags = set(FLAG.findall(' '.join(list_messages(remedy))))
                    assert any(flags <= known for known in flags_by_command().values()), (path, flags)


@pytest.mark.parametrize(
    ('text', 'wrong'),
    [
        ('Free some space, and add --resume.', {('export', '--resume')}),
        ('Train with: mmrs train a.py --resume. Or pass --tta.', {('export', '--tta')}),
        ('Run mmrs prepare loveda ZIP --nodata 0', {('prepare loveda', '--nodata')}),
        ('Run pip install --upgrade onnx, or pass another --out.', set()),
    ],
)
def test_the_check_finds_a_wrong_flag(text, wrong):
    assert find_wrong_flags(text, ['export']) == wrong


def test_the_remedy_is_for_the_outermost_command():
    remedies = 'Add --resume.', 'Use --amp.', 'Run it again.'
    assert advise(*remedies) == remedies[0]
    with command_flags(['--amp']), command_flags(['--resume']):
        assert advise(*remedies) == remedies[1] and advise(remedies[0]) == ''
    assert advise(*remedies) == remedies[0]


def test_a_refused_file_of_weights_gets_a_remedy_that_works_for_its_command(cli, tiny, tmp_path):
    pytest.importorskip('timm')
    torch.save({'call': os.getcwd}, tmp_path / 'odd.pth')
    flags = '--encoder', 'test_resnet', '--weights', tmp_path / 'odd.pth', '--out', tmp_path / 'fit'
    assert 'set MMRS_TRUST_CHECKPOINT=1' in cli.fails('fit', tiny.data, *flags)
    assert '--trust-checkpoint' in cli.fails('export', tmp_path / 'odd.pth', '--out', tmp_path / 'slim.pth')
