"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import pathlib
import re
import textwrap
from typing import Any

import rarejax as rj
from rarejax.core.result import Diagnostics
from rarejax.estimators.questions.curves import Curve, Tail
from rarejax.estimators.simulate import Paths

PAGE = pathlib.Path(__file__).with_name("reference.md")
_RESULTS = {
    rj.Estimate: [Diagnostics],
    rj.simulate: [Paths],
    rj.tail: [Curve, Tail, Tail.quantile, Tail.quantile_interval],
}
"""What these functions give. Users read them, and do not build them."""


def _signature(value: Any) -> str:
    if inspect.isclass(value) and issubclass(value, Exception | int | Curve | Paths | Diagnostics):
        return ""
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([own.replace(annotation=own.empty) for own in parameters]))


def _markdown(text: str) -> str:
    text, _, example = text.partition("\nExample:\n")
    text = re.sub(r"\n {8,}", " ", text)
    text = re.sub(r"^(Args|Attributes):\n", lambda found: f"{found[1]}:\n\n", text, flags=re.M)
    text = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", text, flags=re.M)
    return text + (f"\n```pycon\n{textwrap.dedent(example)}\n```" if example else "")


def _entry(name: str, value: Any) -> list[str]:
    call = "\n    ".join(textwrap.wrap(name + _signature(value), 96, break_long_words=False))
    parts = [f"### {name}", f"```text\n{call}\n```", _markdown(inspect.getdoc(value) or "")]
    if value is rj.kernels.Status:
        parts.append(", ".join(f"`{code.name}` ({code.value})" for code in value))
    for own in _RESULTS.get(value, ()):
        parts += _entry(own.__qualname__, own)
    for own in ("from_generator", "from_transition_matrix", "from_graph", "under"):
        if hasattr(value, own) and (own != "under" or value is rj.Env):
            parts += _entry(f"{name}.{own}", getattr(value, own))
    return parts


def _section(prefix: str, module: Any) -> list[str]:
    members = {name: getattr(module, name) for name in module.__all__ if name[0] != "_"}
    summary = (inspect.getdoc(module) or "").partition("\n\n")[0]  # the rest is about the code
    parts = [f"## {prefix}", summary]
    for name, value in sorted(members.items(), key=lambda item: inspect.ismodule(item[1])):
        parts += (_section if inspect.ismodule(value) else _entry)(f"{prefix}.{name}", value)
    return parts


def render() -> str:
    """The page."""
    head = "These are all the public names. `make reference` builds this page from the docstrings."
    return "\n\n".join(["# API reference", head, *_section("rj", rj)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
