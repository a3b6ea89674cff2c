"""Open an SBML document, and refuse what would make its model more than a jump process."""

import re
from typing import Any
from xml.parsers import expat

from rarejax.formats.source import FileError, Line

_DEEPEST = 1000  # elements inside each other. libSBML recurses, and crashes some times further in
_MOST_OPERANDS = 2000  # of one operator, which libSBML makes into a tree as deep
_DECLARATION = re.compile(r"\A(\s*)(<\?xml[^>]*\?>)?")
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")
"""Packages that do not change what a model does."""
_WHOLE, _REAL = r"[-+]?[0-9]+", r"[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|inf|nan)"
_NUMBERS = {"integer": _WHOLE, "rational": f"{_WHOLE} {_WHOLE}", "e-notation": f"{_REAL} {_WHOLE}"}
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version")


def libsbml() -> Any:
    """The module."""
    try:
        import libsbml
    except ImportError:
        raise FileError('reading SBML needs python-libsbml: pip install "rarejax[sbml]"') from None
    return libsbml


def open_document(text: str, file: str) -> Any:
    """One that has a model. It owns all of its parts, so it must be kept while they are used."""
    library = libsbml()
    # The text is decoded by now, whatever it declares. Its lines keep their numbers.
    declared = lambda found: '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * found[0].count("\n")
    text = _DECLARATION.sub(declared, text, count=1)
    _FirstLook(file).check(text)
    document = library.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise Line(file, document.getLine()).error("SBML Level 1 is not supported: use 2 or 3")
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= library.LIBSBML_SEV_ERROR and not _is_about_notes(error):
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
            message = f"invalid SBML: {error.getShortMessage()}. {detail}"
            raise Line(file, error.getLine(), error.getColumn()).error(message)
    if document.getModel() is None:
        raise Line(file).error("there is no SBML model in the file")
    _refuse_parts(document.getModel(), file)
    return document


def _is_about_notes(error: Any) -> bool:
    """SBML's rules 10401 to 10404 are for annotations, and 10801 to 10805 for notes."""
    return error.getErrorId() // 100 in (104, 108)


class _FirstLook:
    """At the XML, before libSBML has it: that may crash, and it reads 1,5 as 1."""

    def __init__(self, file: str) -> None:
        self._file, self._parser = file, expat.ParserCreate(namespace_separator=" ")
        self._children = [0]
        self._text: list[str] = []
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._open, self._close
        self._parser.CharacterDataHandler = lambda text: self._text.append(text)
        self._parser.EntityDeclHandler = lambda *_: self._refuse("an XML entity is not supported")
        self._inside: list[tuple[str, dict[str, str]]] = []

    def check(self, text: str) -> None:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            line = Line(self._file, error.lineno, error.offset + 1)
            raise line.error(f"syntax error in the XML: {expat.ErrorString(error.code)}") from None

    def _refuse(self, message: str) -> None:
        line, column = self._parser.CurrentLineNumber, self._parser.CurrentColumnNumber + 1
        raise Line(self._file, line, column).error(message)

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not self._inside and tag != "sbml":
            self._refuse(f"this is no SBML file: it begins with <{tag}>")
        if (package := _PACKAGE.search(space)) and package[1] not in _HARMLESS:
            self._refuse(f"the SBML package {package[1]} is not supported")
        self._children[-1] += 1
        if self._children[-1] > _MOST_OPERANDS and self._inside[-1][0] in ("apply", "piecewise"):
            self._refuse(f"too many operands: the limit is {_MOST_OPERANDS:,}")
        self._children.append(0)
        self._inside.append((tag, attributes))
        self._text = [*self._text, " "] if tag == "sep" else []
        if len(self._inside) > _DEEPEST:
            self._refuse(f"the elements are nested too deeply: the limit is {_DEEPEST:,}")

    def _close(self, _: str) -> None:
        tag, attributes = self._inside.pop()
        self._children.pop()
        if tag == "cn":
            written, kind = " ".join("".join(self._text).split()), attributes.get("type", "real")
            if not re.fullmatch(_NUMBERS.get(kind, _REAL), written, re.IGNORECASE):
                self._refuse(f"{written[:40]!r} is no {kind} number")
            if attributes.get("base", "10") != "10":
                self._refuse("a number in another base than 10 is not supported")


def _refuse_parts(model: Any, file: str) -> None:
    def refuse(part: Any, what: str) -> None:
        raise Line(file, part.getLine()).error(f"{what} is not supported")

    for rule in model.getListOfRules():
        if rule.isRate():
            refuse(rule, f"the rate rule for {rule.getVariable()}, a differential equation,")
        if rule.isAlgebraic():
            refuse(rule, "an algebraic rule")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            refuse(reaction, f"the fast reaction {reaction.getId()}")
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            refuse(event.getDelay(), "an event with a delay")
