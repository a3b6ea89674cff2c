"""Read a search for what a run has missed, and say it in the terms of the user's state."""

import math

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.engine.influence import influential_values
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import each
from rarejax.exploration.quantities import FIRST_NUMBER, MARK, EventSides, number_names
from rarejax.exploration.search import Exploration
from rarejax.exploration.shares import log_gain, log_gains
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.methods.options import ENOUGH


def missed_share(exploration: Exploration) -> tuple[float, float | None]:
    """The share of the answer that the run misses and, if that is of a tail's point, the point."""
    run, kept, search = exploration.run, exploration.kept, exploration.stages.run
    if not merge(search.records).gain.any():
        return 0.0, None
    if not kept.gain.any():
        return 1.0, None
    share = exploration.unsampled_share()
    if not run.span:
        # By Markov's inequality an unbiased estimate is four times too high at most one time in
        # four. The lower quartile of several is so far more seldom.
        halves = merge(search.records[-4:-2]), merge(search.records[-2:])
        logs = np.sort(np.concatenate([log_gains(search, half) for half in halves]))
        excess = logs[len(logs) // 4] - log_gain(run, kept)
        share = max(share, -math.expm1(-excess) if excess > math.log(4) else 0)
    split, cloud = exploration.problem.split, exploration.stages.cloud
    if not split or split.of_event:
        return share, None
    points, order = split.edges[np.isfinite(split.edges)], np.argsort(-cloud.values[MARK])
    weights = np.exp(cloud.log_weights[order])
    with np.errstate(invalid="ignore"):
        by_rank = np.nan_to_num(np.cumsum(weights * cloud.unsampled[order]) / np.cumsum(weights))
    beyond = np.searchsorted(-cloud.values[MARK, order], -points, side="right")
    shares = np.append(0, by_rank)[beyond]
    return (float(shares.max()), points[shares.argmax()]) if shares.max() > share else (share, None)


def missed_route(exploration: Exploration, share: float, point: float | None) -> Finding:
    """With a state on the route, and the number in which that is most unlike the run's states."""
    problem, (states, cloud) = exploration.problem, exploration.stages.particles()
    earned = cloud.gain if point is None else cloud.values[MARK] >= point
    with np.errstate(divide="ignore"):
        log_shares = cloud.log_weights + np.log(np.maximum(cloud.unsampled * earned, 1e-300))
    lanes = np.lexsort((log_shares, earned > 0))[::-1][: np.clip((earned > 0).sum(), 1, 64)]
    numbers = influential_values(problem, rows.at(states, lanes))[:, None]
    usual = influential_values(problem, rows.lanes_first(exploration.run.sample()[0]))
    tails = np.minimum((usual >= numbers).mean(axis=1), (usual <= numbers).mean(axis=1))
    # A number that merely repeats the level has no cells of its own, and is no news.
    with_cells = list(exploration.stages.rows_ever_in_use)
    in_use = np.isin(FIRST_NUMBER + np.arange(tails.shape[1]), with_cells)
    lane, name = lanes[0], None
    if in_use.any() and len(in_use) > 1:
        place, number = np.unravel_index(np.where(in_use, tails, 2).argmin(), tails.shape)
        lane, name = lanes[place], number_names(problem)[number]
    state = problem.model.visible(rows.at(states, lane))
    facts = {"share": share, "name": name, "gain": float(cloud.gain[lanes[0]])}
    return Finding(Kind.MISSED_ROUTE, state, facts)


def search_work(exploration: Exploration, tolerance: float) -> float:
    """About how long a main run on the search's cells would take, in transitions of a plain run.

    It is a guess from the spread between the looks of the last stage, with room for their
    dependence.
    """
    search = exploration.stages.run
    looks = search.records[-4:]
    logs = np.concatenate([log_gains(search, look) for look in looks])
    if not np.isfinite(logs).all():
        return math.inf
    variance = math.expm1(logs.var(ddof=1)) * search.sampler.work(looks[-1].steps[0])
    burn_in = ENOUGH * search.sampler.work(exploration.run.span or 2 * exploration.kept.start)
    return 2 * max(16 * variance / tolerance**2, burn_in)


def change_by(exploration: Exploration, region: SlowRegion) -> float:
    """The relative change of the answer, once a slow region has its long-run weight."""
    kept, stages = exploration.kept, exploration.stages
    if not (value := math.ldexp(kept.gain.sum() / kept.time.sum(), kept.exponent)):
        return float(bool(region.gain) or math.isinf(region.stay))
    time, weight = stages.run.holding(stages.last_stage), min(region.weight, 1e100)
    later = (value * time + weight * region.gain) / (time + weight * region.time or 1)
    return max(abs(later / value - 1), region.gain_share)


async def nearest_miss(exploration: Exploration) -> Finding:
    """For an event that was not seen: the state that came nearest, and by what numbers."""
    problem, (states, cloud) = exploration.problem, exploration.stages.particles()
    states = problem.model.visible(states)
    sides = await each(EventSides(problem.event), states)
    if not sides.size:
        advice = "the search has stopped getting anywhere new. Give a level that leads to it"
        return Finding(Kind.NEVER_SEEN, facts={"advice": advice})
    gaps = np.abs(sides[:, 0] - sides[:, 1]).astype(float)
    gaps[~np.isfinite(cloud.log_weights)] = np.inf
    # Of several comparisons, the one that stays furthest from flipping stands in the way.
    comparison = gaps.min(axis=0).argmax()
    lane, moving = gaps[:, comparison].argmin(), np.ptp(sides[..., comparison], axis=0).argmax()
    needed, reached = sides[lane, 1 - moving, comparison], sides[lane, moving, comparison]
    return Finding(Kind.NEVER_SEEN, rows.at(states, lane), {"nearest": (needed, reached)})
