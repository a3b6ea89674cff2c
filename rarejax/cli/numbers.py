"""Numbers as people type them: 1e2 for a count, 5% for a share, 1/3 for a rate."""

import numbers
import sys
from fractions import Fraction
from typing import Any

import tyro

Number = numbers.Real
"""The type of a parameter that has a whole default and no annotation, such as `rate=1`."""


def _exact(text: str) -> Any:
    percent = text.strip().endswith("%")
    digits = text.strip().removesuffix("%").replace("\N{MINUS SIGN}", "-")
    try:
        if "/" not in digits and not 1e-300 < abs(float(digits)) < 1e300:
            return float(digits)  # 0, NaN or infinity, which the model's own checks then name
        top, slash, bottom = digits.partition("/")
        return Fraction(top) / Fraction(bottom if slash else 1) / (100 if percent else 1)
    except (ValueError, ZeroDivisionError):
        remedy = (
            "write a point for decimals, and no commas" if "," in text else "such as 0.05 or 1e6"
        )
        raise ValueError(f"{text!r} is not a number: {remedy}") from None


def read_number(text: str) -> int | float:
    """An int if it is whole."""
    value = _exact(text)
    return int(value) if value % 1 == 0 else float(value)


def _whole(text: str) -> int:
    if not isinstance(value := read_number(text), int):
        raise ValueError(f"{text!r} is not a whole number")
    return value


_READERS: dict[Any, Any] = {
    int: ("INT", _whole, int),
    float: ("FLOAT", lambda text: float(_exact(text)), int | float),
    Number: ("NUMBER", read_number, int | float),
}
KINDS = tuple(_READERS)
REGISTRY = tyro.constructors.ConstructorRegistry()


@REGISTRY.primitive_rule
def _rule(info: Any) -> Any:
    if info.type not in KINDS:
        return None
    metavar, read, kinds = _READERS[info.type]
    return tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar=metavar,
        instance_from_str=lambda words: read(words[0]),
        is_instance=lambda value: isinstance(value, kinds),
        str_from_instance=lambda value: [str(value)],
    )


def mind_percentages(options: Any) -> None:
    """Point out a share that was probably meant as a percentage."""
    rtol, confidence = getattr(options, "rtol", 0), getattr(options, "confidence", 0)
    if 1 < confidence < 100:
        raise ValueError(
            f"confidence must lie between 0 and 1: write {confidence / 100:g} or {confidence:g}%"
        )
    if rtol >= 1:
        print(
            f"warning: --rtol {rtol:g} asks for ±{rtol:.0%}. "
            f"For ±{rtol:g}%, write {rtol / 100:g} or {rtol:g}%",
            file=sys.stderr,
        )
