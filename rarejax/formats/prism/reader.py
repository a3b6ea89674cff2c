"""Describe the model of a PRISM file."""

from typing import Any, NamedTuple

from lark import Token

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, INT, REAL, Expr
from rarejax.formats.description import Command, Description, Reward, Update, Variable
from rarejax.formats.prism.meaning import FUNCTIONS
from rarejax.formats.prism.names import Names
from rarejax.formats.prism.syntax import parse
from rarejax.formats.source import Invalid, Line
from rarejax.formats.values import suggestion

MOST_UPDATES = 10_000  # of all modules together. Compiling a tenth of them takes minutes


class _Module(NamedTuple):
    variables: dict[str, Variable]
    commands: tuple[Command, ...]


def describe(text: str, file: str) -> Description:
    """That of a whole file."""
    items = parse(text, "model", Line(file, 1)).children
    of_kind = lambda *kinds: [own.children for own in items if own.data in kinds]
    names = Names(Line(file, 1), {})
    continuous = _is_continuous([own[0] for own in of_kind("model_type")], names)
    shared = [own[0].children for own in of_kind("global_variable")]
    modules = of_kind("module", "renamed")
    _declare_variables(shared, modules, names)
    names.define(items)

    variables = {str(own[0]): _variable(own, names) for own in shared}
    read = _modules(modules, set(variables), names)
    for module in read:
        variables |= module.variables
    if not variables or not read:
        raise Line(file).error(f"the model has no {'variable' if read else 'module'}")
    actions = {own.action for module in read for own in module.commands}
    return Description(
        file,
        continuous,
        names.constants,
        variables,
        tuple(own.commands for own in read),
        names.known,
        _rewards(of_kind("rewards"), actions, names),
        tuple(variables),
        start=_start(of_kind("initial"), [*shared, *_declarations(modules)], names),
        notes=tuple(
            f"{names.line(new)}: {old}={new} changes nothing, since there is no {old}"
            for module in filter(_is_copy, modules)
            for old, new in _renaming(module, names).items()
            if old not in names.known and old not in (*actions, *FUNCTIONS)
        ),
    )


def _is_continuous(types: list[Token], names: Names) -> bool:
    if not types:
        raise names.origin.error(
            "the file names no type of model, which makes it an mdp, and that is not supported: "
            "begin it with dtmc or ctmc"
        )
    if len(types) > 1:
        raise names.line(types[1]).error("the type of the model is given twice")
    return types[0] in ("ctmc", "stochastic")


def _is_copy(module: list[Any]) -> bool:
    return len(module) > 1 and isinstance(module[1], Token)


def _declarations(modules: list[Any]) -> list[Any]:
    written = (own for module in modules if not _is_copy(module) for own in module[1:])
    return [own.children for own in written if own.data == "variable"]


def _renaming(module: list[Any], names: Names) -> dict[str, Token]:
    pairs: dict[str, Token] = {}
    for old, new in (own.children for own in module[2:]):
        if pairs.setdefault(str(old), new) is not new:
            raise names.line(old).error(f"{old} is renamed twice")
    return pairs


def _in_order(modules: list[Any], names: Names) -> list[Any]:
    """Copies come last, since one may be written before its original."""
    known: set[str] = set()
    for module in (ordered := sorted(modules, key=_is_copy)):
        if _is_copy(module) and module[1] not in known:
            missing = f"there is no module {module[1]} to copy{suggestion(module[1], known)}"
            raise names.line(module[1]).error(missing)
        if module[0] in known:
            raise names.line(module[0]).error(f"the module {module[0]} is declared twice")
        known.add(str(module[0]))
    return ordered


def _declare_variables(shared: list[Any], modules: list[Any], names: Names) -> None:
    def declared(name: Token, written: Any) -> tuple[Token, str]:
        kind = str(written) if isinstance(written, str) else INT
        if kind not in (BOOL, INT):
            raise names.line(name).error(f"a variable that is a {kind} is not supported")
        names.declare(name, ex.variable(str(name), kind))
        return name, kind

    for name, written, _ in shared:
        declared(name, written)
    owned: dict[str, list[tuple[Token, str]]] = {}
    for module in _in_order(modules, names):
        if not _is_copy(module):
            owned[module[0]] = [declared(*own[:2]) for own in _declarations([module])]
            continue
        new = _renaming(module, names)
        if kept := [name for name, _ in owned[module[1]] if name not in new]:
            raise names.line(module[0]).error(f"{module[0]} must rename the variable {kept[0]}")
        owned[module[0]] = [declared(new[name], kind) for name, kind in owned[module[1]]]


def _variable(declaration: list[Any], names: Names) -> Variable:
    name, written, init = declaration
    kind, low, high = names.known[name].kind, None, None
    if not isinstance(written, Token):
        low, high = (names.fixed(own, INT, f"the range of {name}") for own in written.children)
    first = ex.FALSE if kind == BOOL else low or ex.ZERO
    first = names.fixed(init, kind, f"the initial value of {name}") if init else first
    return Variable(kind, low, high, first, names.line(name))


def _module(
    module: list[Any],
    written: dict[str, Any],
    read: dict[str, _Module],
    names: Names,
    functions: dict[str, str],
) -> _Module:
    """One that is copied with other `functions` is read again, since an `Expr` has lost them."""
    if not functions and module[0] in read:
        return read[module[0]]
    if not _is_copy(module):
        names = names.calling(functions) if functions else names
        variables = {str(x[0]): _variable(x, names) for x in _declarations([module])}
        commands = (x.children for x in module[1:] if x.data == "command")
        return _Module(variables, tuple(_command(x, names) for x in commands))
    renaming = _renaming(module, names)
    renamed = {old: str(new) for old, new in renaming.items() if old in FUNCTIONS}
    functions = functions | {old: functions.get(new, new) for old, new in renamed.items()}
    with names.line(module[0]).blamed():
        return _copy(_module(written[module[1]], written, read, names, functions), renaming, names)


def _modules(modules: list[Any], shared: set[str], names: Names) -> list[_Module]:
    read: dict[str, _Module] = {}
    updates = 0
    written = {module[0]: module for module in modules}
    for module in _in_order(modules, names):
        meant = _module(module, written, read, names, {})
        for command in meant.commands:
            _check_owners(command, meant, shared)
            if (updates := updates + len(command.updates)) > MOST_UPDATES:
                raise command.line.error(f"too many updates: the limit is {MOST_UPDATES:,}")
        read[module[0]] = meant
    return [read[own[0]] for own in modules]


def _command(parts: list[Any], names: Names) -> Command:
    (bracket, action), guard, outcomes = parts[0].children, parts[1], parts[2:]
    updates = []
    for *weight, update in (own.children for own in outcomes):
        assignments: dict[str, Expr] = {}
        for primed, value in (own.children for own in update.children):
            name, line = primed[:-1], names.line(primed)
            if name not in names.known or name in names.formulas or names.known[name].fixed:
                raise line.error(f"there is no variable {name} to update")
            if name in assignments:
                raise line.error(f"one update sets {name} twice")
            what = f"the new value of {name}"
            assignments[name] = names.meaning(value, names.known[name].kind, what)
        rate = names.meaning(weight[0], REAL, "a rate or a probability") if weight else ex.ONE
        updates.append(Update(ex.real(rate), tuple(assignments.items())))
    condition = names.meaning(guard, BOOL, "a guard")
    return Command(str(action or ""), condition, tuple(updates), names.line(bracket))


def _check_owners(command: Command, module: _Module, shared: set[str]) -> None:
    for name in (name for own in command.updates for name, _ in own.assignments):
        if name in shared and command.action:
            raise command.line.error(f"a command with an action cannot update the global {name}")
        if name not in shared and name not in module.variables:
            raise command.line.error(f"a module cannot update {name}, which belongs to another")


def _copy(original: _Module, renaming: dict[str, Token], names: Names) -> _Module:
    """Formulas are written out by now, so the names inside them are changed too."""
    actions, leaves = {own.action for own in original.commands}, {}
    written = [x for own in original.variables.values() for x in (own.low, own.high, own.init) if x]
    for command in original.commands:
        written += command.expressions()
        written += [names.known[name] for own in command.updates for name, _ in own.assignments]
    used = {*ex.named("variable", *written), *ex.named("constant", *written)}
    for old, new in renaming.items():
        if old in names.formulas or new in names.formulas and old in used:
            raise names.line(new).error(f"a formula cannot be renamed, as in {old}={new}")
        if old in used and new in names.known:
            leaves[names.known[old]] = names.known[new]
        elif old in used and old not in actions:
            missing = f"there is no variable or constant {new}{suggestion(new, names.known)}"
            raise names.line(new).error(missing)
    renamed = lambda name: str(renaming.get(name, name))
    swap = lambda expr: expr and ex.need(expr.kind, ex.substitute(expr, leaves), "a renamed value")

    def update(own: Update) -> Update:
        assignments = tuple((renamed(name), swap(value)) for name, value in own.assignments)
        for name, value in assignments:
            if names.known.get(name) is not ex.variable(name, value.kind):
                raise Invalid(f"{name} is no {value.kind} variable, so it cannot be updated")
        if len(dict(assignments)) < len(assignments):
            raise Invalid("after the renaming, an update sets one variable twice")
        return Update(swap(own.weight), assignments)

    variables = {}
    for name, own in original.variables.items():
        low, high, init = swap(own.low), swap(own.high), swap(own.init)
        if not all(x.fixed for x in (low, high, init) if x):
            raise names.line(renaming[name]).error(f"the range of {renamed(name)} must be fixed")
        variables[renamed(name)] = Variable(own.kind, low, high, init, own.line)
    commands = (
        Command(renamed(own.action), swap(own.guard), tuple(map(update, own.updates)), own.line)
        for own in original.commands
    )
    return _Module(variables, tuple(commands))


def _rewards(
    structures: list[Any], actions: set[str], names: Names
) -> tuple[tuple[str, tuple[Reward, ...]], ...]:
    found: list[tuple[str, tuple[Reward, ...]]] = []
    for keyword, label, *items in structures:
        if label and label in dict(found):
            raise names.line(keyword).error(f"the rewards {label} are declared twice")
        rewards = []
        for written, guard, amount in (own.children for own in items):
            action = written and str(written.children[1] or "")
            if action and action not in actions:
                raise names.line(guard.token).error(
                    f"no command has the action {action}{suggestion(action, actions)}"
                )
            when = names.meaning(guard, BOOL, "the guard of a reward")
            rewards.append(Reward(action, when, names.meaning(amount, REAL, "a reward")))
        found.append((str(label or ""), tuple(rewards)))
    return tuple(found)


def _start(blocks: list[Any], declarations: list[Any], names: Names) -> tuple[Expr, Line] | None:
    if not blocks:
        return None
    line = names.line(blocks[-1][0])
    if len(blocks) > 1 or any(own[2] for own in declarations):
        raise line.error("init ... endinit must be the only place that gives initial values")
    return names.meaning(blocks[0][1], BOOL, "init ... endinit"), line
