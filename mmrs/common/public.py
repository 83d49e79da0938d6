"""What every public function does first: it checks its arguments' types, and silences the warnings of dependencies."""

import functools
import inspect
import os
import types
import typing
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from .errors import InputError

Function = TypeVar('Function', bound=Callable[..., Any])
_NAMES = {
    bool: 'True or False',
    int: 'a whole number',
    float: 'a number',
    str: 'a string',
    os.PathLike: 'a path',
    types.NoneType: 'None',
}


def _list_options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)


def _is_list_hint(hint: Any) -> bool:
    return isinstance(origin := typing.get_origin(hint), type) and issubclass(origin, Iterable)


def _fits(value: Any, hint: Any) -> bool:
    """Tell whether a value can stand for a type. numpy's numbers can, and any iterable can for a list."""
    if hint is Any:
        return True
    if len(options := _list_options(hint)) > 1:
        return any(_fits(value, option) for option in options)
    if _is_list_hint(hint):
        if (
            not isinstance(value, Iterable)
            or isinstance(value, str | bytes | Mapping)
            or getattr(value, 'ndim', 1) != 1
        ):
            return False
        # Checking an iterator would use it up.
        return isinstance(value, Iterator) or all(_fits(item, typing.get_args(hint)[0]) for item in value)
    if getattr(value, 'shape', None) == () and hasattr(value, 'item'):
        value = value.item()
    kind = {bool: Integral | None, int: Integral, float: Real}.get(hint) or typing.get_origin(hint) or hint
    return isinstance(value, kind)


def _describe(hint: Any) -> str:
    options = [typing.get_origin(each) or each for each in _list_options(hint) if not _is_list_hint(each)]
    names = [
        _NAMES.get(each) or f'a {each.__name__}' for each in options if each is not str or os.PathLike not in options
    ]
    lists = [
        f'a list, each {_describe(typing.get_args(each)[0])}' for each in _list_options(hint) if _is_list_hint(each)
    ]
    return ' or '.join([*names, *lists])


def describe_value(value: object) -> str:
    """Return a short value as it is typed, and any other by its type."""
    is_plain = isinstance(value, str | bytes | Real | list | tuple | None) and len(repr(value)) <= 40
    return repr(value) if is_plain else f'of the type {type(value).__name__}'


def check_types(name: str, arguments: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Raise if an argument of the function called ``name`` does not fit the annotation in ``function``."""
    hints, parameters = typing.get_type_hints(function), inspect.signature(function).parameters
    for key, value in arguments.items():
        is_left_out = value is None and key in parameters and parameters[key].default in ((), 0)
        if key in hints and not is_left_out and not _fits(value, hints[key]):
            raise InputError(f"{name}'s {key} is {describe_value(value)}, but must be {_describe(hints[key])}.")


def public(function: Function) -> Function:
    """Give a function's wrong types an :class:`InputError`, and hide the warnings of the libraries that it calls."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            arguments = inspect.signature(function).bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f'{function.__name__}() {error}') from None
        check_types(function.__name__, arguments, function)
        with warnings.catch_warnings():
            if not os.environ.get('MMRS_DEBUG'):
                warnings.simplefilter('ignore', append=True)  # appended, so that the caller's own filters take priority
            return function(*args, **kwargs)

    return typing.cast(Function, call)
