"""Trained parameters on disk: a NumPy archive with a JSON header, and no pickle.

The header is the entry "header": {"format": "rarejax.params", "version": 1, "tree": ...}. The tree
nests {"dict": [[key, tree], ...]}, {"list": [...]} and {"tuple": [...]}, down to null and to
{"array": name, "dtype": dtype}. Any other container is {"custom": [...], "type": name}, with its
leaves in order. That includes a learned level, whose type is "LearnedLevel".
"""

import io
import json
import os
import pathlib
import zipfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.files import write_atomically
from rarejax.core.pytree import PyTree

_FORMAT, _VERSION = "rarejax.params", 1
BUILDERS: dict[str, Callable[..., PyTree]] = {}
"""The library's own containers by name, each built from its leaves. They load without `like`."""


def _encode(tree: PyTree, arrays: dict[str, Any]) -> Any:
    if tree is None:
        return None
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"dict": [[key, _encode(own, arrays)] for key, own in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_encode(own, arrays) for own in tree]}
    if not jax.tree_util.all_leaves([tree]):
        leaves = [_encode(own, arrays) for own in jax.tree.leaves(tree)]
        return {"custom": leaves, "type": type(tree).__name__}
    array, name = np.asarray(tree), f"array{len(arrays)}"
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"params must hold only numbers and arrays, but they hold {tree!r}")
    arrays[name] = array if array.dtype.kind in "biufc" else array.astype(np.float32)
    return {"array": name, "dtype": array.dtype.name}


def _decode(node: Any, arrays: Any, custom: list[str]) -> PyTree:
    if node is None:
        return None
    if "array" in node:
        return arrays[node["array"]].astype(jnp.dtype(node["dtype"]))
    if "dict" in node:
        return {key: _decode(own, arrays, custom) for key, own in node["dict"]}
    if node.get("type") in BUILDERS:
        return BUILDERS[node["type"]](*(_decode(own, arrays, custom) for own in node["custom"]))
    kind = next(kind for kind in ("custom", "list", "tuple") if kind in node)
    custom += [node["type"]] if kind == "custom" else []
    return (tuple if kind == "tuple" else list)(_decode(own, arrays, custom) for own in node[kind])


def save(path: str | os.PathLike[str], params: PyTree) -> None:
    """Write any pytree of arrays to exactly this path. A failure leaves an older file as it was."""
    arrays: dict[str, Any] = {}
    header = json.dumps({"format": _FORMAT, "version": _VERSION, "tree": _encode(params, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, header=np.array(header), **arrays)
    write_atomically(pathlib.Path(path), lambda draft: draft.write_bytes(buffer.getvalue()))


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read what `save` wrote. Containers other than dict, list and tuple need `like`."""
    custom: list[str] = []
    content = io.BytesIO(pathlib.Path(path).read_bytes())
    try:
        archive = np.load(content, allow_pickle=False)
        header = json.loads(str(archive["header"]))
        version = header["version"] if header["format"] == _FORMAT else header["no such format"]
        tree = _decode(header["tree"], archive, custom) if version == _VERSION else None
    except (ValueError, LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or was not written by rj.policies.save") from error
    if version != _VERSION:
        raise ValueError(f"{path} has format version {version}: upgrade rarejax to read it")
    if like is None and custom:
        raise ValueError(f"{path} holds a {custom[0]}: give like, parameters of the same structure")
    if like is None:
        return tree
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(own)] for own in (tree, like)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{path} holds arrays of shapes {shapes[0]}, but like has {shapes[1]}")
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))
