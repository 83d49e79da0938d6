"""Reading the config text in a checkpoint as data. mmengine would execute it."""

import ast
from typing import Any

from .errors import InputError, first_line
from .files import PathLike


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
        for statement in ast.parse(str(text)).body:
            if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)):
                raise ValueError(f'line {statement.lineno} is not an assignment')
            values[statement.targets[0].id] = _literal(statement.value)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise InputError(
            f'{source} was refused: its embedded config is code, not plain data ({first_line(error)[:60]}), and mmrs '
            'never runs it. If you trust its source, pass --trust-checkpoint, with --config where no config is given.'
        ) from None
    return values
