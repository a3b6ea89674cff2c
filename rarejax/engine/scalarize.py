"""Rewrite a function of small arrays as a function of their entries.

Models are written with short vectors: a state of two queues, a list of three rates. Under `vmap`,
XLA's CPU back end puts such an axis innermost, and then vectorises over 2 or 3 entries instead of
over the lanes, which costs a factor of 5 to 10. So the function is traced, and replayed with every
small array held as a grid of scalars. An operation with no rule here runs as it was written.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rarejax.core.tracing import jaxprs

SMALL = 64  # entries of an array, beyond which taking it apart costs too much compilation
_CALLS = jaxprs.CALLS | jaxprs.OWN_DERIVATIVES
ELEMENTWISE = frozenset(
    """abs add and atan2 ceil clamp convert_element_type copy cos div eq erf exp exp2 expm1 floor ge
    gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
    stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_COMBINE: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add,
    "add": operator.add,
    "prod": operator.mul,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "and": operator.and_,
    "or": operator.or_,
}


def _grid(entries: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    grid = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        grid[i] = entry
    return grid.reshape(shape)


class _Value:
    """An array, held whole or as a grid of scalars, and converted when the other is needed."""

    def __init__(self, aval: Any, *, whole: Any = None, grid: Any = None) -> None:
        self.aval, self._whole, self._grid = aval, whole, grid

    @property
    def whole(self) -> Any:
        if self._whole is None:
            entries = list(self._grid.flat)
            self._whole = (
                jnp.stack(entries).reshape(self.aval.shape) if self.aval.shape else entries[0]
            )
        return self._whole

    @property
    def grid(self) -> np.ndarray:
        if self._grid is None:
            shape = self.aval.shape
            entries = list(jnp.ravel(self._whole)) if shape else [self._whole]
            self._grid = _grid(entries, shape)
        return self._grid


def _map(function: Callable[..., Any], *grids: np.ndarray) -> np.ndarray:
    grids = np.broadcast_arrays(*grids)
    rows = zip(*(grid.flat for grid in grids), strict=True)
    return _grid([function(*row) for row in rows], grids[0].shape)


def _fold(combine: Any, grid: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    grid = np.moveaxis(grid, axes, range(len(axes)))
    rows = grid.reshape(-1, *grid.shape[len(axes) :])
    return functools.reduce(
        functools.partial(_map, combine), [rows[i, ...] for i in range(len(rows))]
    )


def _pick(index: Any, grids: Sequence[np.ndarray]) -> np.ndarray:
    index = jnp.clip(index, 0, len(grids) - 1).astype(np.int32)
    return _map(lambda *options: lax.select_n(index, *options), *grids)


def _rearrange(name: str, grids: list[np.ndarray], p: dict[str, Any]) -> Any:
    """Operations that only move entries."""
    x = grids[0] if grids else np.empty(0)
    match name:
        case "slice":
            strides = p["strides"] or [1] * x.ndim
            index: Any = (*map(slice, p["start_indices"], p["limit_indices"], strides), ...)
            return x[index]
        case "squeeze":
            return x.squeeze(tuple(p["dimensions"]))
        case "reshape" if p["dimensions"] is None:
            return x.reshape(p["new_sizes"])
        case "transpose":
            return x.transpose(p["permutation"])
        case "rev":
            return np.flip(x, p["dimensions"])
        case "concatenate":
            return np.concatenate(grids, p["dimension"])
        case "stack":
            return np.stack(grids, p["axis"])
        case "unstack":
            return [part.squeeze(p["axis"]) for part in np.split(x, x.shape[p["axis"]], p["axis"])]
        case "split":
            return np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"])
        case "broadcast_in_dim" if list(p["broadcast_dimensions"]) == sorted(
            p["broadcast_dimensions"]
        ):
            sizes = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
            x = x.reshape([sizes.get(axis, 1) for axis in range(len(p["shape"]))])
            return np.broadcast_to(x, p["shape"])
    return None


def _compute(eqn: Any, grids: list[np.ndarray]) -> Any:
    """Operations that combine entries."""
    name, p = eqn.primitive.name, eqn.params
    family, _, kind = name.replace("-", "_").partition("_")
    if name in ELEMENTWISE:
        return _map(functools.partial(eqn.primitive.bind, **p), *grids)
    if family == "reduce" and kind in _COMBINE:
        return _fold(_COMBINE[kind], grids[0], p["axes"])
    if name == "dynamic_slice" and grids[0].ndim == 1 and tuple(p["slice_sizes"]) == (1,):
        return _pick(grids[1].item(), np.split(grids[0], len(grids[0])))
    # A plain scatter that has a function of its own comes from `x.at[i].apply`.
    if family == "scatter" and (kind in _COMBINE or not kind and p["update_jaxpr"] is None):
        target, index, update = grids
        if target.ndim == 1 and index.shape == (1,) and update.ndim == 0:
            place, new = index.item(), update.item()
            if p["mode"] == lax.GatherScatterMode.CLIP:
                place = jnp.clip(place, 0, len(target) - 1)
            combine = _COMBINE.get(kind, lambda _, new: new)
            entries = [jnp.where(place == i, combine(x, new), x) for i, x in enumerate(target)]
            return _grid(entries, target.shape)
    if name == "dot_general" and len({v.aval.dtype for v in (*eqn.invars, *eqn.outvars)}) == 1:
        (left, right), batch = p["dimension_numbers"]
        if len(left) == 1 and not batch[0] and eqn.outvars[0].aval.dtype != bool:
            a, b = np.moveaxis(grids[0], left[0], 0), np.moveaxis(grids[1], right[0], 0)
            b = b.reshape(len(b), *[1] * (a.ndim - 1), *b.shape[1:])
            a = a.reshape(*a.shape, *[1] * (b.ndim - a.ndim))
            return _fold(operator.add, _map(operator.mul, a, b), [0])
    return None


def _is_small(aval: Any, most: int) -> bool:
    numeric = hasattr(aval, "dtype") and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)
    # Half-precision sums are accumulated in more bits than their terms have.
    numeric = numeric and not (jnp.issubdtype(aval.dtype, jnp.floating) and aval.dtype.itemsize < 4)
    return numeric and 0 < math.prod(aval.shape) <= most


def _all_may_run(cond: Any) -> bool:
    """Whether the branches that are not taken can be run too, with no harm."""
    return not (cond.effects or cond.params.get("branches_platforms") or jaxprs.has_loop(cond))


def _apply(eqn: Any, inputs: list[_Value], most: int) -> list[_Value]:
    name, avals = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if name in _CALLS:
        return _replay(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs, most)
    everything = avals + [value.aval for value in inputs]
    result: Any = None
    if all(_is_small(aval, most) for aval in everything) and any(aval.shape for aval in everything):
        if name == "cond" and _all_may_run(eqn):
            branches = [_replay(branch, inputs[1:], most) for branch in eqn.params["branches"]]
            options = [[value.grid for value in same] for same in zip(*branches, strict=True)]
            result = [_pick(inputs[0].whole, grids) for grids in options]
        else:
            grids = [value.grid for value in inputs]
            result = _rearrange(name, grids, eqn.params)
            result = _compute(eqn, grids) if result is None else result
    if result is None:
        whole = jaxprs.bind(eqn, [value.whole for value in inputs])
        return [_Value(aval, whole=x) for aval, x in zip(avals, whole, strict=True)]
    result = result if eqn.primitive.multiple_results else [result]
    return [_Value(aval, grid=x) for aval, x in zip(avals, result, strict=True)]


def _replay(closed: Any, inputs: Sequence[_Value], most: int) -> list[_Value]:
    code, constants = jaxprs.Code.of(closed)
    known = [_Value(var.aval, whole=x) for x, var in zip(constants, code.inputs, strict=False)]
    literal = lambda atom: _Value(atom.aval, whole=jnp.asarray(atom.val, atom.aval.dtype))
    return code.run([*known, *inputs], functools.partial(_apply, most=most), literal)


def scalarize(function: Callable[..., Any], most: int = SMALL) -> Callable[..., Any]:
    """The same function of pytrees of arrays, for simulation only: custom derivatives are lost."""

    def rewritten(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        pairs = zip(closed.in_avals, jax.tree.leaves(args), strict=True)
        outputs = _replay(closed, [_Value(aval, whole=leaf) for aval, leaf in pairs], most)
        return jax.tree.unflatten(jax.tree.structure(shapes), [value.whole for value in outputs])

    return rewritten
