"""The constants, variables, formulas and labels of a PRISM file, which may come in any order."""

import copy
from typing import Any

from lark import Token

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, INT, REAL, Expr
from rarejax.formats.description import Constant
from rarejax.formats.prism.meaning import meaning, names_in, with_functions
from rarejax.formats.prism.syntax import Syntax, place
from rarejax.formats.source import Line
from rarejax.formats.values import in_order

DECLARATIONS = ("constant", "real_constant", "formula", "label")
BUILT_IN_LABELS = ('"init"', '"deadlock"')


class Names:
    """Those of a text that begins at `origin`, on top of the `known` ones."""

    def __init__(self, origin: Line, known: dict[str, Expr]) -> None:
        self.origin, self.known = origin, dict(known)
        self.constants: dict[str, Constant] = {}
        self.formulas: set[str] = set()
        self._lines: dict[str, Line] = {}
        self._texts: dict[str, Syntax] = {}
        """Those of the formulas and the labels, each after those that it uses."""
        self._functions: dict[str, str] = {}

    def line(self, token: Token) -> Line:
        """That of a token, without its column."""
        return place(self.origin, token)._replace(column=0)

    def declare(self, name: Token, leaf: Expr | None = None) -> None:
        """A formula or a label has no leaf."""
        if name in self.known or name in self._lines or name in BUILT_IN_LABELS:
            first = f", first on line {self._lines[name].number}" if name in self._lines else ""
            raise self.line(name).error(f"{name} is declared twice{first}")
        self._lines[str(name)] = self.line(name)
        self.known |= {str(name): leaf} if leaf else {}

    def meaning(self, syntax: Syntax, kind: str = "", what: str = "") -> Expr:
        """That of an expression."""
        syntax = with_functions(syntax, self._functions) if self._functions else syntax
        return meaning(syntax, self.known, self.origin, kind, what)

    def calling(self, functions: dict[str, str]) -> "Names":
        """The same names for a module in which some functions are renamed, in its formulas too."""
        other = copy.copy(self)
        other.known, other._functions = dict(self.known), functions
        for name, syntax in self._texts.items():
            other.known[name] = other.meaning(syntax)
        return other

    def fixed(self, syntax: Syntax, kind: str, what: str) -> Expr:
        """That of one which may hold no variable."""
        if not (expr := self.meaning(syntax, kind, what)).fixed:
            raise self.line(syntax.token).error(f"{what} must not depend on a variable")
        return expr

    def define(self, items: list[Any]) -> None:
        """Take in the `DECLARATIONS` among the items. The variables must be declared by now."""
        constants, texts = [], {}
        for item in items:
            if item.data in ("constant", "real_constant"):
                written, name, definition = item.children
                kind = REAL if item.data == "real_constant" else str(written or INT)
                if kind not in (BOOL, INT, REAL):
                    raise self.line(name).error(f"a constant cannot be a {kind}")
                self.declare(name, ex.constant(str(name), kind))
                constants.append((name, kind, definition))
            elif item.data in ("formula", "label"):
                self.declare(item.children[0])
                texts[str(item.children[0])] = item.children[1]
        for name in in_order({name: names_in(own) for name, own in texts.items()}, self._lines):
            kind = BOOL if name.startswith('"') else ""
            self.known[name] = self.meaning(texts[name], kind, f"the label {name}")
            self._texts[name] = texts[name]
        self.formulas |= texts.keys()
        for name, kind, syntax in constants:
            definition = syntax and self.fixed(syntax, kind, f"the constant {name}")
            self.constants[str(name)] = Constant(kind, definition, self.line(name))
