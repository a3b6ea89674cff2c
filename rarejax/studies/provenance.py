"""Tell whether the chunks of a saved sweep came from the code and the numbers of this one.

A model is known best by what it traces to. That changes with JAX and with rarejax, and a function
that takes `key` has no trace. So there is a second witness: everything that the target can be seen
to read, through attributes, modules and containers. Saved chunks hold its hash, so what `reads`
gives for the same target must not change.
"""

import argparse
import collections
import contextlib
import dataclasses
import datetime
import enum
import functools
import hashlib
import importlib.util
import numbers
import os
import pathlib
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from rarejax.core.files import source_hash
from rarejax.core.pytree import Digested
from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.mistakes import is_users
from rarejax.core.tracing.traced import Traced
from rarejax.markov.problem import Problem
from rarejax.studies import identity
from rarejax.studies.identity import captured, describe, digest, given_fields, installed, source

_PLAIN = (numbers.Number, bytes, pathlib.PurePath, datetime.date, datetime.timedelta, enum.Enum)
_PARTIAL = " and a callback"  # whose Python code the trace does not show
_CURVES = ("scipy.interpolate", "numpy.polynomial")
_RECORDS = (types.SimpleNamespace, argparse.Namespace)


def trace_of(problem: Problem) -> str:
    """A hash of a traced problem's programs and numbers."""
    parts = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
    programs = [jaxprs.portable(own.program.signature) for own in parts if isinstance(own, Traced)]
    is_read = lambda node: isinstance(getattr(node, "digested", None), Digested)  # from a file
    programs += [repr(own.digested) for own in jax.tree.leaves(problem, is_read) if is_read(own)]
    found = digest([programs, list(map(_numbers, jax.tree.leaves(problem)))])[:16]
    return found + _PARTIAL * any("callback" in own for own in programs)


def _numbers(array: Any) -> str:
    if isinstance(array, jax.Array) and not isinstance(array.dtype, np.dtype):
        array = jax.random.key_data(array)
    shape, dtype, raw = jaxprs.contents(array)
    return f"{shape} {dtype} {hashlib.sha256(raw).hexdigest()}"


def _tracer() -> str:
    """Traces can be compared only if this is the same."""
    return f"jax {jax.__version__}, rarejax {source_hash()}"


class _Reads:
    """Describes a value by what the user's code can read of it."""

    def __init__(self) -> None:
        self.names = {"__call__", "__init__", "__getitem__"}
        """Attributes that some function reads. Of a module or a class, only those count."""
        self.written: set[str] = set()
        """Attributes that some function sets, such as a count of its calls."""
        self.texts: set[str] = set()
        """Every text and path that has been met."""

    def of(self, value: Any, seen: tuple[int, ...] = ()) -> Any:
        if id(value) in seen:
            return "itself"
        inner = functools.partial(self.of, seen=(*seen, id(value)))
        if isinstance(value, Mapping):
            return {str(key): inner(own) for key, own in value.items()}
        if isinstance(value, list | tuple | collections.deque):
            return list(map(inner, value))
        if isinstance(value, np.ndarray) and value.dtype == object:
            return inner(value.tolist())
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            return _numbers(value)
        if isinstance(value, functools.partial):
            return inner([value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return inner([value.__func__, value.__self__])
        if isinstance(value, property | staticmethod | classmethod):
            return inner(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, types.ModuleType):
            names = set() if installed(value) else self.names
            return self._attributes({k: v for k, v in vars(value).items() if k in names}, inner)
        if hasattr(value, "__wrapped__") and not isinstance(value, type):
            return inner(value.__wrapped__)
        if isinstance(value, types.FunctionType):
            return self._function(value, inner)
        return self._object(value, inner)

    def _function(self, function: types.FunctionType, inner: Callable[[Any], Any]) -> Any:
        if "source" in vars(function):
            return inner(vars(function)["source"])
        if installed(function):
            cells = [own for own in function.__closure__ or () if own != types.CellType()]
            return [inner(own.cell_contents) for own in cells] if _wraps_model(function) else None
        operations = list(identity.operations(function.__code__))

        def named(*kinds: str) -> set[str]:
            found = (own.argval for own in operations if own.opname in kinds)
            return {own for own in found if isinstance(own, str)}

        attributes, texts = named("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"), named("LOAD_CONST")
        self.names |= attributes | texts  # a text may be given to getattr
        self.texts |= texts
        if not function.__name__.startswith("__"):
            self.written |= named("STORE_ATTR")
        modules = [_users_module(name) for name in sorted(named("IMPORT_NAME"))]
        asks_environment = (attributes | named("LOAD_GLOBAL")) & {"environ", "getenv"}
        variables = [os.environ.get(name) for name in sorted(texts) if asks_environment]
        return [source(function), inner([captured(function), modules]), variables]

    def _object(self, value: Any, inner: Callable[[Any], Any]) -> Any:
        if isinstance(value, str | pathlib.PurePath):
            self.texts.add(str(value))
        if isinstance(value, _PLAIN) and not isinstance(value, int | float | np.generic):
            return str(value)
        if isinstance(value, type):
            classes = [dict(vars(own)) for own in value.__mro__ if not installed(own)]
            members = collections.ChainMap(*classes).items()
            return self._attributes({k: v for k, v in members if k in self.names}, inner)
        if (data := _data(value)) is not None:
            return inner(data)
        record = isinstance(value, _RECORDS) or dataclasses.is_dataclass(value)
        if record or not installed(type(value)):
            return [inner(type(value)), self._attributes(_fields(value), inner)]
        return describe(value)

    def _attributes(self, values: Mapping[str, Any], inner: Callable[[Any], Any]) -> Any:
        return {name: inner(own) for name, own in values.items() if name not in self.written}


def _fields(value: Any) -> dict[str, Any]:
    slots = (name for own in type(value).__mro__ for name in getattr(own, "__slots__", ()))
    held = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return given_fields(value) | held


def _data(value: Any) -> Any:
    """The numbers in a library's container. Its other insides change from process to process."""
    module = type(value).__module__
    if isinstance(value, np.poly1d):
        return value.coeffs
    if module.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        entries = value.tocoo()
        return [entries.shape, *entries.coords, entries.data]
    if module.startswith("scipy.stats") and hasattr(value, "kwds"):  # a frozen distribution
        return [value.dist.name, value.args, value.kwds]
    if module.startswith(_CURVES):
        part = lambda own: isinstance(own, np.ndarray) or type(own).__module__.startswith(_CURVES)
        return list(filter(part, _fields(value).values()))
    if module.startswith(("pandas", "xarray")) and hasattr(value, "to_dict"):
        return value.to_dict()
    if module.startswith("networkx") and hasattr(value, "adj"):
        return [value.adj, value.nodes]
    return None


def _users_module(name: str) -> types.ModuleType | None:
    """A module of the user's own that a function imports when it is called."""
    with contextlib.suppress(ImportError, ValueError):
        found = importlib.util.find_spec(name.partition(".")[0])
        if found and found.has_location and is_users(found.origin or ""):
            return importlib.import_module(name)
    return None


def _wraps_model(function: types.FunctionType) -> bool:
    """Whether it is the function that the command puts around a file's model."""
    return function.__module__ == "rarejax.cli.targets"


def reads(*values: Any) -> tuple[str, set[str]]:
    """A hash of all that can be seen to be read through these values, and the texts among it."""
    reader, known = _Reads(), -1
    while known < len(reader.names) + len(reader.written):  # one name may lead to more
        known = len(reader.names) + len(reader.written)
        found = reader.of(values)
    return digest(found)[:16], reader.texts


def made_by_this_version(record: dict[str, Any] | None) -> bool:
    """Whether a chunk's provenance names this rarejax and this JAX."""
    return bool(record and record["tracer"] == _tracer())


@dataclasses.dataclass
class Witness:
    """What this sweep's target is, to be kept with each chunk."""

    reads: str
    trace_at: Callable[[int], str | None] | None
    """The trace of a point, if the target builds models."""

    def record(self, traces: list[str | None]) -> dict[str, Any]:
        """For a chunk whose points had these traces."""
        return {"reads": self.reads, "tracer": _tracer(), "traces": traces}

    def has_its_traces(self, traces: Collection[str | None], record: dict[str, Any] | None) -> bool:
        """Whether a saved chunk's traces show all that its points depend on."""
        if not (self.trace_at and record and made_by_this_version(record)):
            return False
        return all(trace and _PARTIAL not in trace for trace in traces)

    def agrees(self, traces: dict[int, str | None], record: dict[str, Any] | None) -> bool:
        """Whether some points of a saved chunk are this sweep's. Some chunks have no record."""
        if record is None:
            return True
        if not self.has_its_traces(traces.values(), record) and record["reads"] != self.reads:
            return False
        if self.trace_at is None or not made_by_this_version(record):
            return True
        known = {index: trace for index, trace in traces.items() if trace}
        return all(self.trace_at(index) == trace for index, trace in known.items())
