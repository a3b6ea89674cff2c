"""From guarded commands to a short list of jumps.

Commands that are never enabled together share one jump, since every estimator works through the
list. An action that many modules share is not multiplied out: once it is drawn, each module draws
its own part.
"""

import collections
import itertools
import math
from typing import NamedTuple

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, FALSE, INT, TRUE, Expr, apply, both, chain
from rarejax.formats.algebra.regions import Region
from rarejax.formats.algebra.scope import Scope
from rarejax.formats.description import Assignments, Command, Description

MOST_COMBINED = 2**24  # outcomes of one action. Published models have some thousands
_MULTIPLIED = 16  # combinations, up to which that is no more work than a draw for each module
_COMPARED, _SHARED = 64, 512  # jumps, and moves in each. To look through more would take minutes
PICK = ex.variable("#pick", INT)
"""The jump that is taken."""


def part_pick(action: int, module: int) -> Expr:
    """The part that a module takes of a joint action."""
    return ex.variable(f"#pick {action} {module}", INT)


class Move(NamedTuple):
    """An update of one command, or of one from each of several modules."""

    guard: Expr
    weight: Expr
    assignments: Assignments
    region: Region
    changes: Expr
    """Where it leads to another state."""


Jump = list[Move]
"""At most one of its moves is enabled in any state."""


class Jumps(NamedTuple):
    """`joint` has for each action the jumps of each of its modules. Those come after `plain`."""

    plain: list[Jump]
    joint: list[list[list[Jump]]]

    def moving(self) -> Expr:
        """Whether some jump that can happen leads to another state."""
        leaves = lambda jumps: chain(
            "or",
            (
                both(move.guard, move.changes, apply("nonzero", move.weight))
                for jump in jumps
                for move in jump
            ),
        )
        enabled = lambda jumps: apply("nonzero", chain("add", map(weight_of, jumps)))
        joint = (both(*map(enabled, own), chain("or", map(leaves, own))) for own in self.joint)
        return chain("or", [leaves(self.plain), *joint])

    def updates(self) -> dict[str, Expr]:
        """The next value of each variable that changes, given the picks."""
        cases = _drawn(self.plain, PICK, TRUE)
        for action, modules in enumerate(self.joint):
            chosen = apply("eq", PICK, ex.literal(len(self.plain) + action))
            for module, jumps in enumerate(modules):
                cases += _drawn(
                    jumps, part_pick(action, module) if len(jumps) > 1 else None, chosen
                )
        return _next_values(cases)


def _drawn(jumps: list[Jump], pick: Expr | None, chosen: Expr) -> list[tuple[Expr, Move]]:
    """When each move is taken. That is told by one number, so no variable looks at a guard."""
    if pick and chosen is TRUE and all(len(own) == 1 for own in jumps):
        return [(apply("eq", pick, ex.literal(index)), own[0]) for index, own in enumerate(jumps)]
    number, moves = ex.ZERO, list[Move]()
    for index, jump in enumerate(jumps):
        own = ex.literal(len(moves) + 1)
        for place, move in enumerate(jump[1:], len(moves) + 2):
            own = apply("ite", move.guard, ex.literal(place), own)
        number = apply("ite", apply("eq", pick, ex.literal(index)) if pick else TRUE, own, number)
        moves += jump
    number = ex.node("once", INT, (apply("ite", chosen, number, ex.ZERO),))
    return [(apply("eq", number, ex.literal(place)), own) for place, own in enumerate(moves, 1)]


def _next_values(cases: list[tuple[Expr, Move]]) -> dict[str, Expr]:
    when: dict[tuple[str, Expr], list[Expr]] = collections.defaultdict(list)
    for taken, move in cases:
        for assignment in move.assignments:
            when[assignment].append(taken)
    values: dict[str, Expr] = {}
    for (name, value), own in when.items():
        old = values.get(name, ex.variable(name, value.kind))
        values[name] = apply("ite", chain("or", own), value, old)
    return values


def landing(jump: Jump) -> dict[str, Expr]:
    """The next values after a jump that is enabled."""
    return _next_values(_drawn([jump], None, TRUE) if len(jump) > 1 else [(TRUE, x) for x in jump])


def weight_of(jump: Jump) -> Expr:
    """Its rate or its probability."""
    total = ex.real(ex.ZERO)
    for move in jump:
        total = apply("ite", move.guard, move.weight, total)
    return total


def by_action(description: Description) -> dict[str, list[list[Command]]]:
    """The commands of each module that takes part. Those with no action count as one module's."""
    found: dict[str, dict[int, list[Command]]] = collections.defaultdict(dict)
    for number, module in enumerate(description.modules):
        for own in module:
            found[own.action].setdefault(number if own.action else 0, []).append(own)
    return {action: list(modules.values()) for action, modules in found.items()}


def flow(commands: list[Command]) -> Expr:
    """The sum of the weights of those that are enabled."""
    weight = lambda own: chain("add", (update.weight for update in own.updates))
    return ex.real(chain("add", (ex.only_if(own.guard, weight(own)) for own in commands)))


def flows(description: Description) -> dict[str, Expr]:
    """The rate of each action. In discrete time, how many of its combined commands are enabled."""
    return {name: chain("mul", map(flow, own)) for name, own in by_action(description).items()}


def jumps_of(description: Description, scope: Scope) -> Jumps:
    """All that the model can do, with its constants as they are."""
    plain: list[Move] = []
    joint = []
    for action, commands in by_action(description).items():
        modules = [[move for own in module for move in _moves(own, scope)] for module in commands]
        if len(modules) == 1 or math.prod(map(len, modules)) <= _MULTIPLIED:
            plain += (_together(own, scope) for own in itertools.product(*modules))
            continue
        joint.append([_packed(own) for own in modules])
        if math.prod(map(len, joint[-1])) > MOST_COMBINED:
            raise commands[0][0].line.error(
                f"the action {action} combines too many commands and updates of its "
                f"{len(modules)} modules: the limit is {MOST_COMBINED:,}"
            )
    if description.continuous:  # where a jump to the same state changes nothing
        moving = (own for own in plain if own.changes is not FALSE)
        plain = [own._replace(guard=both(own.guard, own.changes)) for own in moving]
    return Jumps(_packed([own for own in plain if not own.region.empty]), joint)


def _moves(command: Command, scope: Scope) -> list[Move]:
    guard = scope.simplified(command.guard)
    if (region := Region.of(guard, scope)).empty:
        return []
    moves = []
    for weight, assignments in command.updates:
        values = [(name, scope.simplified(value)) for name, value in assignments]
        changes = [_changes(*own, region, scope) for own in values]
        kept = tuple(
            own for own, change in zip(values, changes, strict=True) if change is not FALSE
        )
        moves.append(Move(guard, scope.simplified(weight), kept, region, chain("or", changes)))
    return moves


def _changes(name: str, value: Expr, region: Region, scope: Scope) -> Expr:
    old = ex.variable(name, value.kind)
    if value is old:
        return FALSE
    if value.op in ("add", "sub") and value.args[0] is old and value.args[1].op == "literal":
        return ex.literal(value.args[1].value != 0)
    if value.fixed and not value.tunable and name in region.spans:
        (low, high), new = region.spans[name], scope.value(value)
        if low == high or not low <= new <= high:
            return ex.literal(low != high or new != low)
    return TRUE if value.kind == BOOL and value is apply("not", old) else apply("ne", old, value)


def _together(moves: tuple[Move, ...], scope: Scope) -> Move:
    guard = both(*(own.guard for own in moves))
    return Move(
        guard,
        chain("mul", (own.weight for own in moves)),
        tuple(each for own in moves for each in own.assignments),
        moves[0].region if len(moves) == 1 else Region.of(guard, scope),
        chain("or", (own.changes for own in moves)),
    )


def _packed(moves: list[Move]) -> list[Jump]:
    jumps: list[Jump] = []
    hulls: list[Region] = []
    for move in moves:
        for index in range(max(len(jumps) - _COMPARED, 0), len(jumps)):
            each = (move.region.excludes(own.region) for own in reversed(jumps[index]))
            if move.region.excludes(hulls[index]) or len(jumps[index]) < _SHARED and all(each):
                jumps[index].append(move)
                hulls[index] = hulls[index].hull(move.region)
                break
        else:
            jumps.append([move])
            hulls.append(move.region)
    return jumps
