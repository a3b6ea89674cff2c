"""Answer all the properties of a file, one after another."""

import contextlib
import io
import json
import sys
from collections.abc import Callable
from typing import Any

from rarejax.cli.targets import Target


def answer_each(found: list[Target], answer: Callable[[Target], int]) -> int:
    """Each under its text. One that is refused spares the rest, and the worst code is returned."""
    if len(found) == 1:
        return answer(found[0])
    if any(own.startswith("--plot") for own in found[0].arguments):
        raise ValueError("--plot draws one property: choose it with --property")
    as_json, code = "--json" in found[0].arguments, 0
    rows: list[dict[str, Any]] = []
    try:
        for target in found:
            text, printed = target.file and target.file.property, io.StringIO()
            print("\n" * bool(rows) + str(text), file=sys.stderr if as_json else None, flush=True)
            rows.append({"property": text})
            try:
                with contextlib.redirect_stdout(printed if as_json else sys.stdout):
                    code = max(code, answer(target))
            except ValueError as error:
                print(f"rarejax: error: {error}", file=sys.stderr)
                code, rows[-1]["error"] = 2, str(error)
            finally:
                rows[-1] |= json.loads(printed.getvalue() or "{}")
    finally:
        if as_json:
            print(json.dumps({"properties": rows}))
    return code
