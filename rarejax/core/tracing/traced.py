"""A function together with its trace, as a pytree that compiled code can be looked up by."""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from rarejax.core import checks
from rarejax.core.precision import is_64_bits, narrowed, widen
from rarejax.core.pytree import PyTree, as_function, static_field, struct
from rarejax.core.tracing import jaxprs, lifting, recall
from rarejax.core.tracing.integers import Number
from rarejax.core.tracing.mistakes import explained, is_users
from rarejax.core.tracing.replay import FLAW, LONGEST_LOOP, Replay
from rarejax.core.tracing.rounding import ALONG_A_PATH, Rounding, Tolerant

_one_at_a_time = threading.RLock()  # see `_copy`: another thread may work in another precision
_occasion = jax.make_user_context(None)  # part of the key of every cache of traces
_tracing = contextvars.ContextVar("tracing", default=False)
_watch = contextvars.ContextVar[Callable[[Replay], Replay]]("watch", default=lambda replay: replay)
_BAKED = 256  # a constant with more entries is an argument, since XLA gains nothing by knowing it


def _kinds(args: PyTree) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return structure, shapes, is_64_bits()


def _copy(constant: Any) -> Any:
    """JAX reuses its converted copy of a NumPy array for as long as a trace holds on to it, even
    after the array or the precision has changed. So no trace is kept with the original."""
    plain = isinstance(constant.dtype, np.dtype) and not isinstance(constant, jax.core.Tracer)
    return np.array(constant) if plain else constant


def _trace(source: Callable[..., Any], args: PyTree) -> tuple[jaxprs.Code, list[Any], Any]:
    def once() -> tuple[jaxprs.Code, list[Any], Any]:
        # A new function each time, since JAX would remember an old one's trace.
        token = _tracing.set(True)
        try:
            closed, shapes = jax.make_jaxpr(lambda *own: source(*own), return_shape=True)(*args)
        finally:
            _tracing.reset(token)
        code, constants = jaxprs.Code.of(closed)
        return code, list(map(_copy, constants)), jax.tree.structure(shapes)

    found = once()
    if any(map(is_users, (file for eqn in found[0].operations() for file in jaxprs.sources(eqn)))):
        # It also remembers the functions that the user gives to jit, cond and scan.
        with _occasion(object()):
            return once()
    return found


def _in_32_bits(source: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that insists on 32-bit dtypes. Its floats are widened when it is replayed."""

    def in_32_bits(*args: PyTree) -> PyTree:
        with jax.enable_x64(False):
            result = source(*narrowed(args))
        return widen(result)

    return in_32_bits


def _trace_for_replay(source: Callable[..., Any], args: PyTree) -> tuple[Any, list[Any], Any]:
    try:
        return _trace(source, args)
    except TypeError as error:
        if is_64_bits():
            with contextlib.suppress(Exception):
                return _trace(_in_32_bits(source), args)
        raise error


def _derivative(source: Callable[..., Any], code: jaxprs.Code, args: PyTree) -> Any:
    """The signature of the rules for derivatives that a function brings, which its trace hides."""
    if not any(eqn.primitive.name in jaxprs.OWN_DERIVATIVES for eqn in code.operations()):
        return None

    def pulled_back(bound: list[Any], params: PyTree, *rest: PyTree) -> PyTree:
        result, pull = jax.vjp(lambda own: source(bound, own, *rest), params)
        return pull(result)

    try:
        code, constants, _ = _trace(pulled_back, args)
    except (TypeError, ValueError):  # then no derivative can be stale either
        return None
    known = [x for x in constants if isinstance(x, np.ndarray) and x.dtype != jax.dtypes.float0]
    return code.signature(), tuple(map(jaxprs.contents, known))


@dataclasses.dataclass(frozen=True)
class _Source:
    """A function of a callable pytree's leaves and of its arguments."""

    structure: Any
    finish: Any

    def __call__(self, bound: list[Any], *args: PyTree) -> Any:
        result = self.structure.unflatten(bound)(*args)
        return result if self.finish is None else self.finish(result, *args)


class Program:
    """One trace. Two are equal if they compute the same, whatever Python code they came from."""

    def __init__(
        self, name: str, source: _Source, args: PyTree, differentiable: bool, lifted: bool
    ) -> None:
        self.name, self.source, self.kinds = name, source, _kinds(args)
        self.differentiable, self.lifted = differentiable, lifted
        with _one_at_a_time, explained(name):
            code, copies, self.structure = _trace_for_replay(source, args)
            derivative = _derivative(source, code, args) if differentiable else None
        self.code, vectors, self.bounds = (
            lifting.lift(code) if lifted else lifting.Lifted(code, [], ())
        )
        if is_64_bits():
            vectors, copies = widen((vectors, copies))
        small = lambda x: isinstance(x, np.ndarray) and x.size <= _BAKED
        bakes = lambda x: small(x) and not (lifted and x.dtype.kind == "f")
        self.baked = [x if bakes(x) else None for x in copies]
        self._loose = vectors + [x for x in copies if not bakes(x)]
        numbers = tuple(None if x is None else jaxprs.contents(x) for x in self.baked), self.bounds
        self.signature = self.code.signature(), numbers, self.structure, differentiable, derivative
        self._hash = hash(self.signature)

    def release(self) -> list[Any]:
        """Hand over the constants that are arguments. A cache must not keep them alive."""
        loose, self._loose = self._loose, []
        return loose

    def numbers(self) -> tuple[Any, ...]:
        """Every number that is written into the code, or was lifted from it and not released."""
        atoms = [*self.code.outputs, *(x for eqn in self.code.operations() for x in eqn.invars)]
        literals = [atom.val for atom in atoms if hasattr(atom, "val")]
        vectors, tables = self._loose[: len(self.bounds)], self._loose[len(self.bounds) :]
        loose = vectors + [x for x in tables if isinstance(x, np.ndarray) and x.size <= _BAKED]
        return tuple(jaxprs.contents(x) for x in literals + self.baked + loose if x is not None)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.signature == other.signature

    def run(self, constants: list[Any], args: PyTree, replay: Replay) -> PyTree:
        """The outputs. `constants` are those that were released."""
        loose = iter(constants)
        vectors = zip(self.bounds, itertools.islice(loose, len(self.bounds)), strict=True)
        inputs = [Number(x, None, bound) for bound, vector in vectors for x in vector]
        inputs += [
            Number(next(loose)) if x is None else Number.constant(x, x.dtype) for x in self.baked
        ]
        outputs = replay.run(self.code, inputs + [Number(x) for x in jax.tree.leaves(args)])
        results = [jnp.asarray(replay.result(output)) for output in outputs]
        pairs = zip(results, self.code.outputs, strict=True)
        return self.structure.unflatten(
            [x.astype(np.float32) if y.aval.dtype == np.float32 else x for x, y in pairs]
        )


@struct
class Traced:
    """A traced function. Its leaves are the numbers that may change without a compilation."""

    program: Program = static_field()
    bound: list[Any]
    """The leaves of the function itself, if it is a pytree."""
    constants: list[Any]
    rounding: Rounding = static_field(default=Rounding())
    """What is taken for rounding, in 64 bits."""

    def checked(self, *args: PyTree) -> tuple[PyTree, Any]:
        """The result, and whether it is flawed: see `Replay`."""
        program, constants, args = self.program, self.constants, (self.bound, *args)
        if _kinds(args) != program.kinds:
            # Compiled code is shared by equal programs, whose sources may have other numbers.
            assert _tracing.get() or not (program.lifted and checks.is_traced(args))
            program = Program(program.name, program.source, args, program.differentiable, False)
            constants = program.release()
        if any(self.rounding) and is_64_bits():
            replay = _watch.get()(Tolerant(program.differentiable, self.rounding))
        else:
            replay = _watch.get()(Replay(program.differentiable))
        return program.run(constants, args, replay), replay.flawed

    def __call__(self, *args: PyTree) -> PyTree:
        """The result, with NaN for its floats if it has a flaw."""
        result, flawed = self.checked(*args)
        is_float = lambda x: jnp.issubdtype(x.dtype, jnp.floating)
        return jax.tree.map(lambda x: spoil(x, flawed) if is_float(x) else x, result)


@contextlib.contextmanager
def replayed_by(watch: Callable[[Replay], Replay]) -> Iterator[None]:
    """Within the block, `watch` makes the replay of each traced function from its usual one."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def with_ties_equal(tree: PyTree) -> PyTree:
    """The same with traced functions in which numbers that differ by rounding alone are equal."""

    def tolerant(node: Any) -> Any:
        if not isinstance(node, Traced):
            return node
        rounding = Rounding(node.rounding.in_a_difference or ALONG_A_PATH, ALONG_A_PATH)
        return dataclasses.replace(node, rounding=rounding)

    return jax.tree.map(tolerant, tree, is_leaf=lambda node: isinstance(node, Traced))


def spoil(value: Any, flawed: Any) -> Any:
    """NaN in place of a float whose computation had a flaw."""
    if flawed is False:
        return value
    return jnp.where(checkpoint_name(flawed, FLAW), jnp.nan, value)


def checked(function: Callable[..., Any], *args: PyTree) -> tuple[PyTree, Any]:
    """The result of any function, and whether it is flawed."""
    return function.checked(*args) if isinstance(function, Traced) else (function(*args), False)


def complaint(function: Any) -> str:
    """The flaws that a traced function can have."""
    loops = any(map(jaxprs.has_loop, function.program.code.eqns))
    endless = f"a while_loop does not end within {LONGEST_LOOP:,} turns, or " * loops
    return (
        f"in {function.program.name}, {endless}an integer overflows its dtype. Counts need int32 "
        "or int64, and a hash needs uint32"
    )


def trace(
    name: str,
    function: Any,
    *args: PyTree,
    finish: Any = None,
    differentiable: bool = False,
    lifted: bool = False,
    rounding: Rounding = Rounding(),  # noqa: B008
) -> Any:
    """`function` as it is now, for arguments like these. None stays, and so does a trace for them.

    `finish(result, *args)` is traced with it. A cast to float there keeps a large product whole.
    A `differentiable` function keeps its own rules for the derivative by its first argument.
    The numbers written into a `lifted` one become leaves: see `lifting.py`.
    """
    if function is None:
        return None
    if isinstance(function, Traced):
        source, bound, rounding = function.program.source, function.bound, function.rounding
        asked = _kinds((bound, *args)), differentiable, lifted
        if asked == (
            function.program.kinds,
            function.program.differentiable,
            function.program.lifted,
        ):
            return function
    else:
        bound, structure = jax.tree.flatten(as_function(function))
        source = _Source(structure, finish)
    checks.held(f"a parameter of {name}", (bound, args), "iu")
    meaning = recall.meaning(source.structure, bound, source.finish, args)

    def afresh() -> tuple[Program, list[Any]]:
        program = Program(name, source, (bound, *args), differentiable, lifted)
        if meaning:  # its numbers come from plain values, so one check serves the whole sweep
            recall.once(("repeats", program), lambda: _check_repeats(program, (bound, *args)))
        elif not isinstance(function, Traced):
            _check_repeats(program, (bound, *args))
        return program, program.release()

    program, constants = recall.once(meaning and (meaning, name, differentiable, lifted), afresh)
    if program.source is not source:
        program = copy.copy(program)
        program.source = source
    return Traced(program, bound, constants, rounding)


@functools.lru_cache(maxsize=1024)
def _met(signature: int) -> list[bool]:
    """Empty until a trace with this hash has been seen to repeat."""
    return []


def _check_repeats(program: Program, args: PyTree) -> None:
    """Refuse a function that draws random numbers on the host."""
    met = _met(hash((program, program.numbers())))
    if met:
        return
    again = Program(program.name, program.source, args, False, program.lifted)
    if again.numbers() != program.numbers():
        raise ValueError(
            f"{program.name} gives other numbers each time that it is called, but JAX calls it "
            "once and would use those for ever. If it draws from np.random or random, declare "
            "that noise with rj.noise and use the values that the step is given"
        )
    met.append(True)
