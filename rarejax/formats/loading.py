"""Read a model file of either format."""

import dataclasses
import functools
import os
import pathlib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from rarejax.formats import model, values
from rarejax.formats.algebra import expressions as ex
from rarejax.formats.description import Constant, Description
from rarejax.formats.prism import reader as prism
from rarejax.formats.prism.props import with_properties
from rarejax.formats.sbml import reader as sbml
from rarejax.formats.source import FileError, Line, read_text

Path = str | os.PathLike[str]
_PRISM, _SBML = (".prism", ".sm", ".pm", ".nm"), (".xml", ".sbml")
SUFFIXES = _PRISM + _SBML
_PRISM_MEGABYTES, _SBML_MEGABYTES = 4, 32  # most of an SBML file is markup and annotations
TIME_BOUNDS = ("T", "t")
"""By custom, properties have these constants, and the model does not declare them."""


def load(
    file: Path, constants: Mapping[str, Any] | None = None, *, properties: Path | None = None
) -> model.FileModel:
    """The model in a PRISM file (.prism, .sm, .pm) or in an SBML file (.xml, .sbml).

    Its state is a dict of the variables or species. `model.formula(text)` gives a function of it
    from an expression. `estimate`, `sweep`, `compare` and `exact.solve` take a property, such as
    'P=? [ F<=10 x>5 ]', in place of the event. A mistake is a `ValueError` with its line.

    Args:
        constants: values by name, for constants that the file leaves open or in place of its own.
            In SBML they are parameters, sizes and initial amounts, and "reaction.k" is a local
            parameter. `model.constants` has them all. A new real value compiles nothing.
        properties: a file of properties. Its constants and labels join the model's, and
            `model.properties` has the properties by name.
    """
    if not isinstance(constants := {} if constants is None else constants, Mapping):
        raise TypeError(f"constants must map names to values, got {constants!r}")
    description = describe(file, properties)
    for note in description.notes:
        warnings.warn(note, stacklevel=2)
    return build(description, constants, TIME_BOUNDS)


def describe(file: Path, properties: Path | None = None) -> Description:
    """What the files say now."""
    file = os.fspath(file)
    if (suffix := pathlib.Path(file).suffix.lower()) not in SUFFIXES:
        raise FileError(
            f"{file} must end in .prism, .sm or .pm for the PRISM language, or in .xml or .sbml"
        )
    text = read_text(file, _SBML_MEGABYTES if suffix in _SBML else _PRISM_MEGABYTES)
    other = properties and os.fspath(properties)
    asked = (read_text(other, _PRISM_MEGABYTES), other) if other else None
    return _described(text, file, suffix in _SBML, asked)


@functools.lru_cache(maxsize=8)  # so that a sweep parses once
def _described(text: str, file: str, is_sbml: bool, asked: tuple[str, str] | None) -> Description:
    with Line(file).blamed():
        description = (sbml if is_sbml else prism).describe(text, file)
    return with_properties(description, *asked) if asked else description


def build(
    description: Description, constants: Mapping[str, Any], undeclared: Collection[str]
) -> model.FileModel:
    """The names that are `undeclared` may be set too, for the sake of a property."""
    new = [own for own in constants if own in undeclared and own not in description.names]
    kinds = tuple((name, values.kind_of(name, constants[name])) for name in new)
    return model.build(_declaring(description, kinds) if kinds else description, constants)


@functools.lru_cache(maxsize=8)
def _declaring(description: Description, kinds: tuple[tuple[str, str], ...]) -> Description:
    line = Line(description.file)
    return dataclasses.replace(
        description,
        constants=description.constants | {x: Constant(kind, None, line) for x, kind in kinds},
        names=description.names | {name: ex.constant(name, kind) for name, kind in kinds},
    )
