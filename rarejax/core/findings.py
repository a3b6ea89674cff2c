"""What a check can find against a run. `diagnostics/wording.py` turns a finding into a warning."""

import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import Any


class Kind(enum.Enum):
    """The facts that go with a kind are named in its comment."""

    INTERRUPTED = enum.auto()
    NO_BUDGET = enum.auto()
    """The budget ended before anything could be kept. For whole attempts: `steps` of one."""
    TOO_WIDE = enum.auto()
    """`half_width`, `rtol` and perhaps the steps `needed`."""
    NEVER_SEEN = enum.auto()
    """The method's `advice`, or the event's comparison that came `nearest` to holding."""
    NOT_STATIONARY = enum.auto()
    """After so many `steps`, and perhaps the `name` of a number that is slow."""
    FEW_POPULATIONS = enum.auto()
    """The effective sample size `ess` among the `populations`."""
    BURSTS = enum.auto()
    UNEVEN_TAIL = enum.auto()
    METHOD = enum.auto()
    """A method's own failure, with its `name` and its `text`."""
    MISSED_ROUTE = enum.auto()
    """Its `share` of the answer. Perhaps the `name` of the number that is unusual on it, and the
    `gain` of a step at its end."""
    CONTRADICTED = enum.auto()
    COMPARISON_AHEAD = enum.auto()
    """The search was still on its way to one after so many `steps`."""
    SECOND_MODE = enum.auto()
    UNWEIGHED_MODES = enum.auto()
    TRAP = enum.auto()
    """Whether it is one `absorbing` state."""
    CLOSED_CLASSES = enum.auto()
    """Their `count`."""
    ENDLESS_ATTEMPTS = enum.auto()
    """Perhaps the time `within` which the value is the chance."""
    ENDLESS_TIME = enum.auto()
    FALSE_DEAD_END = enum.auto()
    START_IN_BEFORE = enum.auto()
    """Whether `leave_first` was given."""
    TOO_LATE = enum.auto()
    HIDDEN_DRAWS = enum.auto()
    """Whether the answer `rests` on a key's rarest draws for certain, or a `window`'s width."""
    TOO_FEW_BITS = enum.auto()
    TIE = enum.auto()
    """Its two `sides`, and perhaps the `other` answer, which takes them for equal."""


@dataclasses.dataclass(frozen=True, eq=False)
class Finding:
    """One reason not to believe a run."""

    kind: Kind
    state: Any = None
    """A state of the user's model that shows it."""
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    modes: int = 0
    """How many modes the chain has, if the run was kept in one of them."""
    subject: str = "event"
    """What the run averaged: "event", or for a mean time "arrivals" or "cost"."""


def first(findings: Iterable[Finding], *kinds: Kind) -> Finding | None:
    """The first finding of one of these kinds."""
    return next((finding for finding in findings if finding.kind in kinds), None)
