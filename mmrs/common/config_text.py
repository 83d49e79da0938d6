"""Reading the config text in a checkpoint as data. mmengine would execute it."""

import ast
import re
import warnings
from typing import Any

from .errors import InputError, first_line
from .files import PathLike

# Early OpenMMLab releases stored the source of each config file, under a line with its path.
_PATH_LINE = re.compile(r'^[^=#()\'"\n]*\.py\r?$', re.MULTILINE)
_HARMLESS_CALLS = {'dict', 'list', 'tuple', 'range', 'len', 'int', 'float', 'str', 'min', 'max', 'sum', 'round'}
_CODE = (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)


def _refusal(source: PathLike, reason: str) -> InputError:
    return InputError(
        f'{source} was refused: its embedded config is code, not plain data ({reason}), and mmrs '
        'never runs it. If you trust its source, pass --trust-checkpoint, with --config where no config is given.'
    )


def _syntax_tree(text: object) -> ast.Module:
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # Python remarks on a Windows path's backslashes
        return ast.parse(_PATH_LINE.sub('', str(text)))


def refuse_code(text: object, source: PathLike) -> None:
    """For a file of which only the weights are wanted. Its config need not be readable, but must not be a program.

    mmrs would not run it, but the next tool to open the file might.
    """
    try:
        tree = _syntax_tree(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return  # nothing could run it
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and getattr(node.func, 'id', None) not in _HARMLESS_CALLS
        if is_call or isinstance(node, _CODE):
            raise _refusal(source, ast.unparse(node).splitlines()[0][:60])


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == 'dict':
        keywords = {keyword.arg: _literal(keyword.value) for keyword in node.keywords}
        return {**dict(*map(_literal, node.args)), **keywords}
    if isinstance(node, ast.Dict):
        return {_literal(key): _literal(value) for key, value in zip(node.keys, node.values, strict=True) if key}
    if isinstance(node, ast.List | ast.Tuple):
        items = [_literal(item) for item in node.elts]
        return items if isinstance(node, ast.List) else tuple(items)
    if isinstance(node, ast.Name) and node.id in ('inf', 'nan'):
        return float(node.id)
    return ast.literal_eval(node)


def parse_config_text(text: object, source: PathLike) -> dict[str, Any]:
    """The config that mmengine dumps into a checkpoint: assignments of literals and ``dict(...)``, and no more."""
    values = {}
    try:
        for statement in _syntax_tree(text).body:
            if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)):
                raise ValueError(f'line {statement.lineno} is not an assignment')
            values[statement.targets[0].id] = _literal(statement.value)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise _refusal(source, first_line(error)[:60]) from None
    return values
