"""Put each finding to the user, with its remedy."""

from typing import Any

from rarejax.core.findings import Finding, Kind
from rarejax.markov.model import show
from rarejax.markov.questions.passage import infinite

_FIXED = {
    Kind.TOO_FEW_BITS: (
        'the model does not give the same in 32 bits as in 64: leave out precision="float32"'
    ),
    Kind.INTERRUPTED: (
        "the run was interrupted, and this is what it had so far: let it run to the end"
    ),
    Kind.BURSTS: (
        "the estimate comes in rare bursts, so most runs come out low with too narrow an interval. "
        "Raise max_steps, or give a level that tells more of the way to the event"
    ),
    Kind.UNEVEN_TAIL: (
        "some points of the tail rest on a few populations, so their intervals are unreliable. "
        "Raise max_steps, or give a level that grows with the quantity"
    ),
    Kind.UNWEIGHED_MODES: (
        "the modes could not be weighed: a rate between them was not seen within max_steps, or "
        "they overlap or mix too quickly. A larger max_steps lets one run average over them"
    ),
    Kind.ENDLESS_TIME: (
        "the mean time is infinite, or rests on attempts that outlast this run: ever fewer reach "
        "the target, as in a trap or on a drift away from it. Ask hitting_probability, or raise "
        "max_steps"
    ),
    Kind.TOO_LATE: (
        "the event was never seen: the quickest way to the target that was found takes more steps "
        "than `within`, so the probability is 0 unless the level hides a quicker one"
    ),
}


def warning(finding: Finding) -> str:
    """The text of a finding."""
    text = _FIXED.get(finding.kind) or _text(finding, finding.facts)
    return f"in one of the chain's {finding.modes} modes, {text}" if finding.modes else text


def _text(finding: Finding, facts: Any) -> str:
    state = "" if finding.state is None else show(finding.state)
    subject = "the cost" if finding.subject == "cost" else "the event"
    match finding.kind:
        case Kind.METHOD:
            return facts["text"]
        case Kind.NO_BUDGET if "steps" in facts:
            return (
                f"no attempt was seen through: it takes up to {facts['steps']:.0e} steps to get to "
                "the deadline. Raise max_steps"
            )
        case Kind.NO_BUDGET:
            return "the run ended before its burn-in: raise max_steps"
        case Kind.TOO_WIDE:
            needed = f" to about {facts['needed']:.0e}" if "needed" in facts else ""
            return (
                f"the interval is ±{100 * facts['half_width']:.3g}%, wider than "
                f"rtol={facts['rtol']:g}: raise max_steps{needed}, or rtol"
            )
        case Kind.NEVER_SEEN if "nearest" in facts:
            needed, reached = facts["nearest"]
            return (
                f"{subject} was never seen, and the search has stopped getting nearer: it needs "
                f"{needed:g}, and the nearest reached is {reached:g}, in state {state}. Check that "
                "it is possible, or give a level that grows all the way to it"
            )
        case Kind.NEVER_SEEN:
            return f"{subject} was never seen after burn-in: {facts['advice']}"
        case Kind.NOT_STATIONARY:
            slow = f"{facts['name']} is still changing" if facts.get("name") else "the start shows"
            return (
                f"burn-in is unfinished: {slow} after {facts['steps']} steps of each particle, so "
                "the chain is slow to settle, or is not stable. Raise max_steps or burn_in, use "
                "fewer particles, or start from a more typical state"
            )
        case Kind.FEW_POPULATIONS:
            return (
                f"about {facts['ess']:.0f} of {facts['populations']} populations carry the "
                "estimate, so its interval is unreliable. Raise max_steps, or give a level that "
                f"tells more of how {subject} comes about"
            )
        case Kind.MISSED_ROUTE:
            name = f", in which {facts['name']} is unusual" if facts.get("name") else ""
            return (
                f"the run misses a route to {subject}, or a rare cost, that makes up about "
                f"{facts['share']:.0%} of the answer. It leads through state {state}{name}. Use "
                "the default method with a larger max_steps, or give a level that grows along it"
            )
        case Kind.COMPARISON_AHEAD:
            return (
                f"after {facts['steps']} steps the search was still nearing a comparison in the "
                "model, such as the end of a timer, or a huge cost. What follows may change the "
                "answer. Raise max_steps, or use longer steps"
            )
        case Kind.CONTRADICTED:
            return (
                "the model's graph contradicts this run by far more than chance would. The run has "
                "kept to one mode, or float32 rounds the state otherwise than float64. Use "
                "rj.exact, which can solve this model"
            )
        case Kind.SECOND_MODE if finding.subject != "event":
            return (
                f"the mean time is infinite, or rests on long stays near state {state} that could "
                "not be weighed. Ask hitting_probability, or raise max_steps"
            )
        case Kind.SECOND_MODE:
            return (
                f"the chain has a second mode near state {state}, which it is slow to enter and to "
                "leave (it is metastable, or not stable at all). The value is that of the mode "
                "that it started in, and not the long-run mean. Use the default method with a "
                "larger max_steps, or rj.exact if the states can be bounded"
            )
        case Kind.TRAP if finding.subject != "event":
            return infinite(finding.state)
        case Kind.TRAP:
            place = "an absorbing state" if facts["absorbing"] else "a closed class of states"
            return (
                f"the chain can reach {state}, {place} with no way out, so the long run is not "
                "what this run saw. The value holds at best until the chain is trapped. Add a way "
                "back, or ask hitting_probability"
            )
        case Kind.CLOSED_CLASSES:
            return (
                f"the chain can be trapped in any of {facts['count']} closed classes of states, "
                f"such as that of {state}, so it has no single long run. Start it inside one "
                "class, or ask hitting_probability for the chance of each"
            )
        case Kind.ENDLESS_ATTEMPTS:
            bound = "within" in facts and f"{facts['within']:.3g}"
            return (
                "some attempts never end, or only after very long: they reach neither the target "
                "nor `before`, as in a trap or on a drift away from both. Add such states to "
                "`before`, give `within`, or raise max_steps"
            ) + (f". The value is the chance within={bound}, a lower bound" if bound else "")
        case Kind.FALSE_DEAD_END:
            return (
                f"attempts were ended in state {state}, which is like those with no way out but "
                "has one. Give before, to say where an attempt fails"
            )
        case Kind.START_IN_BEFORE if facts["leave_first"]:
            return (
                "every first step from the initial state ends in `before`, so the probability is "
                "0: leave_first spares only the start. Make `before` smaller, or start at its edge"
            )
        case Kind.START_IN_BEFORE:
            return (
                "the initial state is in `before`, so the probability is 0. For the chance of the "
                "target before a return there, give leave_first=True"
            )
        case Kind.TIE:
            other = f" If they are equal, it is {facts['other']:.3g}." if "other" in facts else ""
            return (
                f"the answer hangs on rounding: in state {state}, the model compares "
                f"{facts['sides'][0]!r} with {facts['sides'][1]!r}.{other} Count in integers, or "
                "put the threshold between two values that can be reached"
            )
        case Kind.HIDDEN_DRAWS if "window" in facts:
            return (
                f"a step has an outcome of chance {facts['window']:.2g}, which the search cannot "
                "aim at, so the answer may lack what follows from it. Draw it from "
                "rj.noise.categorical, or as u < p from an rj.noise.uniform of its own"
            )
        case Kind.HIDDEN_DRAWS:
            return "the answer rests on draws of chance 1e-7 or less. " * facts["rests"] + (
                "The search cannot aim at a rare draw of jax.random: declare the noise with "
                "rj.noise.uniform or its relatives, not rj.noise.key"
            )
    raise AssertionError(finding.kind)
