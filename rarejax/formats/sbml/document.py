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
    _check_xml(text, file)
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


def _check_xml(text: str, file: str) -> None:
    """Before libSBML sees it, since a crash in there cannot be caught."""
    parser, children = expat.ParserCreate(namespace_separator=" "), [0]
    here = lambda: Line(file, parser.CurrentLineNumber, parser.CurrentColumnNumber + 1)
    operators: list[bool] = [False]

    def opened(name: str, _: Any) -> None:
        space, _, tag = name.rpartition(" ")
        if len(children) == 1 and tag != "sbml":
            raise here().error(f"this is no SBML file: it begins with <{tag}>")
        if (package := _PACKAGE.search(space)) and package[1] not in _HARMLESS:
            raise here().error(f"the SBML package {package[1]} is not supported")
        children[-1] += 1
        if operators[-1] and children[-1] > _MOST_OPERANDS:
            raise here().error(f"too many operands: the limit is {_MOST_OPERANDS:,}")
        children.append(0)
        operators.append(tag in ("apply", "piecewise"))
        if len(children) > _DEEPEST:
            raise here().error(f"the elements are nested too deeply: the limit is {_DEEPEST:,}")

    def refuse_entities(*_: Any) -> None:
        raise here().error("an XML entity of the file's own is not supported")

    parser.StartElementHandler, parser.EntityDeclHandler = opened, refuse_entities
    parser.EndElementHandler = lambda _: (children.pop(), operators.pop())
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        line = Line(file, error.lineno, error.offset + 1)
        raise line.error(f"syntax error in the XML: {expat.ErrorString(error.code)}") from None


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
