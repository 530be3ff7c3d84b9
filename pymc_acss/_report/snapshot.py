"""A function as it is now, to be called later.

Python looks up a closure's variables and the globals at the call, so a lambda made in a loop would
see the loop's last values.
"""

import copy
import sys
import sysconfig
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]

# Every test takes a snapshot, so its cost is bounded. What lies past a bound is shared.
_DEPTH = 8  # references followed from the function
_MOST_ITEMS = 1000  # of a list, a tuple or a dict, each of which is visited in Python
_MOST_VALUES = 2**24  # of an array, which is 128 MB of floats

Seen = dict[int, Any]  # the snapshot of each object so far, by the id of the original


def global_names(code: CodeType) -> set[str]:
    """The names that some code, or a function inside it, may look up among the globals."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= global_names(constant)
    return names


def is_library(function: FunctionType) -> bool:
    """Whether a function is from this package or an installed one, and so not the user's."""
    ours = str(function.__module__).partition(".")[0] == _PACKAGE
    return ours or function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def snapshot(value: Any) -> Any:
    """Functions, containers, arrays and plain objects are copied. The rest is shared."""
    return _snapshot(value, _DEPTH, {})


def _snapshot(value: Any, depth: int, seen: Seen) -> Any:
    if id(value) in seen:
        return seen[id(value)]
    if depth == 0:
        return value
    seen[id(value)] = _copy(value, depth - 1, seen)
    return seen[id(value)]


def _copy(value: Any, depth: int, seen: Seen) -> Any:
    """A copy of `value` whose parts are snapshots to this depth."""
    inner = partial(_snapshot, depth=depth, seen=seen)
    if isinstance(value, FunctionType):
        return _copy_function(value, depth, seen)
    if type(value) is partial:
        return partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if isinstance(value, MethodType):
        return MethodType(inner(value.__func__), inner(value.__self__))
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.size <= _MOST_VALUES:
        return value.copy()
    if type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
        return type(value)(map(inner, value))
    if type(value) is dict and len(value) <= _MOST_ITEMS:
        return {key: inner(part) for key, part in value.items()}
    if _is_users_object(value):
        return _copy_object(value, depth, seen)
    return value


def _copy_function(function: FunctionType, depth: int, seen: Seen) -> FunctionType:
    inner = partial(_snapshot, depth=depth, seen=seen)
    old_cells = function.__closure__ or ()
    cells = tuple(CellType() for _ in old_cells)
    shares_globals = is_library(function)
    names = function.__globals__ if shares_globals else dict(function.__globals__)
    made = FunctionType(function.__code__, names, function.__name__, None, cells)
    seen[id(function)] = made  # before its parts, which may refer to it

    made.__defaults__ = inner(function.__defaults__)
    made.__kwdefaults__ = inner(function.__kwdefaults__)
    vars(made).update(vars(function))
    for new, old in zip(cells, old_cells, strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            new.cell_contents = inner(old.cell_contents)
    if not shares_globals:
        used = global_names(function.__code__) & names.keys()
        names.update({name: inner(names[name]) for name in used})
    return made


def _copy_object(value: Any, depth: int, seen: Seen) -> Any:
    made = value
    with suppress(TypeError, copy.Error):  # what cannot be copied is shared
        made = copy.copy(value)
        seen[id(value)] = made  # before its parts, which may refer to it
        if made is not value:
            parts = {key: _snapshot(part, depth, seen) for key, part in vars(value).items()}
            vars(made).update(parts)
    return made


def _is_users_object(value: Any) -> bool:
    """Whether it has attributes of its own, and a class that the user wrote."""
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return False
    module = type(value).__module__
    if module.partition(".")[0] in (_PACKAGE, "builtins"):
        return False
    source = getattr(sys.modules.get(module), "__file__", None) or ""
    return not source.startswith(_LIBRARY_FOLDERS)
