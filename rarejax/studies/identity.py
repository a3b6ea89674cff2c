"""Describe the settings of a study in plain values that are the same in every process.

Saved sweeps are known by these descriptions, so what `describe` gives must never change.
"""

import ast
import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import sys
import textwrap
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np


def operations(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Those of some code, and of the functions that it defines."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from operations(constant)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code reads, and the outer variables that it writes."""
    found = list(operations(code))
    read = {op.argval for op in found if op.opname == "LOAD_GLOBAL"}
    written = {op.argval for op in found if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return frozenset(read), frozenset(written)


def captured(function: types.FunctionType) -> tuple[Any, ...]:
    """The globals, outer variables and defaults that a function reads."""
    read, written = _names(function.__code__)
    values = [function.__globals__.get(name) for name in sorted(read - written)]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written and cell != types.CellType():
            values.append(cell.cell_contents)
    return (*values, function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))


def digest(value: Any) -> str:
    """A hash of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def installed(value: Any) -> bool:
    """Whether a function, class or module is a library's, whose upgrades do not change a study."""
    name = "__name__" if isinstance(value, types.ModuleType) else "__module__"
    home = str(getattr(value, name, "")).partition(".")[0]
    file = str(getattr(sys.modules.get(home), "__file__", ""))
    packaged = "-packages" in file and home != "__main__"
    return home == "rarejax" or home in sys.stdlib_module_names or packaged


def _code(code: types.CodeType) -> Any:
    constants = [
        _code(own) if isinstance(own, types.CodeType) else describe(own) for own in code.co_consts
    ]
    return [code.co_code.hex(), code.co_names, constants]


def given_fields(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that the library derived from the others."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    derived = {own.name for own in fields if own.metadata.get("derived")}
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in derived}


def source(value: Any) -> Any:
    """The text of a function or a class without its layout, or else its byte code."""
    try:
        text = textwrap.dedent(inspect.getsource(value))
        if value.__name__ != "<lambda>":  # the line of a lambda holds other things too
            return ast.unparse(ast.parse(text))
    except (OSError, TypeError, SyntaxError):
        pass
    return _code(value.__code__) if hasattr(value, "__code__") else None


def describe(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """A JSON value that changes with the numbers in `value` and with the user's code behind it."""
    if isinstance(value, np.generic):
        return describe(value.item())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if id(value) in seen:
        return "itself"
    inner = functools.partial(describe, seen=(*seen, id(value)))
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        return inner(jax.random.key_data(value))
    if isinstance(value, np.ndarray | jax.Array):
        numbers = np.asarray(value).tolist()
        return numbers if value.size <= 64 else digest(inner(numbers))
    if isinstance(value, Mapping):
        return {str(key): inner(own) for key, own in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(own) for own in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, types.FunctionType) and "source" in vars(value):
        return inner(vars(value)["source"])
    if hasattr(value, "__wrapped__") and not isinstance(value, type):
        return inner(value.__wrapped__)
    if isinstance(value, types.FunctionType):
        if installed(value):  # an optax transform is a closure over its settings
            cells = [
                cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
            ]
            return [value.__qualname__, digest(inner(cells))] if cells else value.__qualname__
        return f"{value.__name__} {digest([source(value), inner(captured(value))])[:16]}"
    if isinstance(value, type):
        return (
            value.__name__ if installed(value) else f"{value.__name__} {digest(source(value))[:16]}"
        )
    if dataclasses.is_dataclass(value) or hasattr(value, "__dict__") and not installed(type(value)):
        return [inner(type(value)), inner(given_fields(value))]
    return getattr(value, "__name__", type(value).__name__)
