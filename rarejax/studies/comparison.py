"""Methods side by side at equal work."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.progress import Progress
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import key_words
from rarejax.core.tracing.recall import recalling
from rarejax.engine.serving.server import Seat, serve_all
from rarejax.estimators.choice import read_request
from rarejax.estimators.questions.solving import Forms, solve_in_batch
from rarejax.exact.answer import answer
from rarejax.markov.model import Model
from rarejax.markov.problem import StateFunction
from rarejax.markov.questions.question import Question
from rarejax.studies import dataset, sharing
from rarejax.studies.sweeps import point_key
from rarejax.studies.tasks import check_batch

STATISTICS = ("bias", "variance", "relative_rmse", "coverage", "zero_share", "variance_time")
ALL_METHODS = ("mc", "fv", "ensemble")
_RESAMPLES = 500  # of the bootstrap, which give a standard error to 3%


def _statistics(rows: list[dataset.Row], reference: float) -> dataset.Row:
    column = lambda name: np.array([row[name] for row in rows], float)
    errors, seconds, count = column("value") / reference - 1, column("seconds"), len(rows)
    zero = (column("value") == 0) | np.isnan(errors)
    covered = (column("low") <= reference) & (reference <= column("high")) & ~zero

    def measure(picks: np.ndarray) -> dict[str, Any]:
        own = errors[picks]
        variance = own.var(axis=-1, ddof=1)
        rmse = np.sqrt((own**2).mean(axis=-1))
        return {
            "bias": own.mean(axis=-1),
            "variance": variance,
            "relative_rmse": rmse,
            "variance_time": variance * seconds[picks].mean(axis=-1),
        }

    found = measure(np.arange(count))
    spreads = measure(np.random.default_rng(0).integers(count, size=(_RESAMPLES, count)))
    found |= {f"{name}_stderr": own.std() for name, own in spreads.items()}
    for name, flags in (("coverage", covered), ("zero_share", zero)):
        padded = (flags.sum() + 2) / (count + 4)  # so that 0 of n is not called certain
        stderr = np.sqrt(padded * (1 - padded) / (count + 4))
        found |= {name: flags.mean(), f"{name}_stderr": stderr}
    if zero.all():  # no spread was seen, which does not make the method precise
        found |= {name: np.nan for name in found if name.startswith("variance")}
    means = {name: column(name).mean() for name in ("steps", "seconds", "converged")}
    return found | means | {"estimates": column("value")}


def compare(
    model: Model,
    event: StateFunction | None = None,
    *,
    key: Array,
    level: StateFunction | None = None,
    before: StateFunction | None = None,
    within: float | None = None,
    leave_first: bool | None = None,
    cost: StateFunction | None = None,
    quantity: StateFunction | None = None,
    up_to: float | None = None,
    question: str | None = None,
    methods: Sequence[str] = ALL_METHODS,
    runs: int = 20,
    max_steps: float = 6e7,
    reference: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    batch: int | None = None,
) -> Any:
    """Give each method `runs` runs of `max_steps` transitions. Returns an `xarray.Dataset`.

    By `method` it holds `bias`, `variance` and `relative_rmse`, all relative to the reference;
    `coverage`, for which a run that saw nothing is a miss; `zero_share`; and `variance_time`, the
    variance × the seconds of a run. Each has a `_stderr`. `estimates` holds every run's value.
    Pick a method by `.sel({"method": "fv"})`, since `sel` has a keyword of that name.

    The `reference` is by default the exact value. The arguments from `before` to `question` ask
    other questions, as in `sweep`. A tail is judged by its last point, and the default `methods`
    leave Fleming-Viot out where it does not apply. The runs advance in lockstep, `batch` at a time,
    and a run's seconds are its share of the time. The other arguments are those of `estimate`.
    """
    asked = Question(
        model, event, level, before, within, cost, quantity, up_to, question, leave_first
    )
    problem, words = (asked := Question.of(asked)).pose(), np.asarray(key_words(key))
    if methods is ALL_METHODS and problem.split:
        methods = [own for own in methods if own != "fv"]
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods or len(set(methods)) < len(methods):
        raise ValueError(f"methods must name one or more different methods, got {methods}")
    budget = {"max_steps": max_steps, "confidence": confidence}
    requests = {own: read_request(own, rtol=None, **budget) for own in methods}
    runs, batch = checks.count("runs", runs, least=2), check_batch(batch)
    if reference is None:
        try:
            reference = answer(asked)
        except ValueError as error:
            raise ValueError(f"give reference, since there is no exact value: {error}") from error
    if not checks.real("reference", reference):
        raise ValueError("the errors are relative to the reference, so it must not be 0")

    found: dict[tuple[str, int], dataset.Row] = {}

    async def run(method: str, seed: int, seat: Seat) -> None:
        own_key = point_key(words, {"method": method, "seed": seed})
        result = await solve_in_batch(forms, own_key, requests[method], seat)
        found[method, seed] = dataset.as_row(result)
        bar.update()

    seeds = sharing.own_part(range(runs))
    sharing.connect()
    with ordinary_jax(), recalling(), Progress(progress, total=len(seeds) * len(methods)) as bar:
        forms = Forms.of(problem)
        serve_all([functools.partial(run, own, i) for own in methods for i in seeds], batch)
    if bar.interrupted:  # methods with unequal numbers of runs are no comparison
        raise KeyboardInterrupt
    by_method = (sharing.gather([found[own, seed] for seed in seeds]) for own in methods)
    rows = [_statistics(own, reference) for own in by_method]
    attributes = dataset.attributes({"runs": runs} | budget, words) | {"reference": reference}
    return dataset.assemble(rows, {"method": methods}, attributes).rename(estimates_axis0="run")
