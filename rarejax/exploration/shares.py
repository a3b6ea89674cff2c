"""Compare what the search earns in a step with what the run under inspection earns."""

import math

import numpy as np

from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.exploration.stages import Stages
from rarejax.markov.questions.deadline import Deadline


def log_gains(run: Run, sums: Record) -> np.ndarray:
    """For each population, the logarithm of what it earned in a step."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(sums.gain) / sums.steps.clip(1) / run.sampler.weight)
    return logs + sums.exponent * math.log(2)


def log_gain(run: Run, sums: Record) -> float:
    """The same for the mean of all populations."""
    return float(np.logaddexp.reduce(log_gains(run, sums)) - math.log(run.populations))


def expected_log_gain(stages: Stages, run: Run, kept: Record) -> float:
    """The logarithm of what a step of the search would earn, by the estimate of `run`.

    `kept` sums that run's records after its burn-in.
    """
    problem = stages.run.sampler.problem
    model, split = problem.model, problem.split
    if not (isinstance(model, Deadline) and split):
        return -math.inf if run.span else log_gain(run, kept)
    # Lane 0 of a snapshot holds the weight of the attempts that start again in that step.
    looks = [record.snapshot.log_weights[:, 0] for record in stages.run.records[-4:]]
    times = np.minimum(split.edges.astype(float), model.within)
    successes = np.logaddexp.reduce((kept.log_cells - model.killing * times).ravel())
    with np.errstate(divide="ignore"):
        return float(successes + np.log(np.exp(looks).mean() / kept.time.sum()))


def unsampled_share(stages: Stages, sampled: float) -> float:
    """The share of the answer that the run does not sample. `sampled` is its `expected_log_gain`.

    A route that is slow to fill shows best in the last stage, and one that is seldom hit in the
    whole search. In many dimensions the search reads low, so the run's value counts if larger.
    What the run does sample, it knows better than the search, so no more than that is added.
    """
    search, shares = stages.run, np.zeros(stages.run.populations)
    for sums in stages.last_stage, merge(search.records):
        with np.errstate(all="ignore"):
            logs = np.log(np.maximum(sums.sums.unsampled_gain, 0) / sums.steps)
            whole = np.maximum(log_gains(search, sums), sampled)
            if math.isfinite(sampled):
                whole = np.minimum(whole, np.logaddexp(sampled, logs))
            shares = np.fmax(shares, np.exp(logs - whole))
    # A share that only one population has seen is mostly luck, unless it is near 1 or above.
    # The eighth power keeps those, and takes a share of a half to under 0.4%.
    return float(min(max(shares.min(), shares.max() ** 8), 1))
