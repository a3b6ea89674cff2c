"""The built-in worlds for policy gradients, and each learner's settings for each."""

from typing import Any

from rarejax import learners, models
from rarejax.core import checks
from rarejax.core.training import Training

WORLDS: dict[str, Any] = {
    "three-state": models.ThreeState,
    "call-admission": models.CallAdmission,
    "puck": models.Puck,
    "mountain": models.Mountain,
}
_PAPERS_RESOLUTION = 1e-4  # ε, in the units of these worlds' rewards, as their first steps are
# Many cheap iterations get further than the paper's few of T = 1e6, since T doubles when it must.
_NOISY_SEARCH = {"chains": 128, "iterations": 1000, "baseline": True}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "three-state": {
        "gpomdp": {"trace_decay": 0.0, "steps": 1e6, "learning_rate": 0.5},
        "olpomdp": {"trace_decay": 0.0, "steps": 1e4, "learning_rate": 1.0},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 100, "first_step": 100.0},
    },
    "call-admission": {
        "gpomdp": {"trace_decay": 0.99, "steps": 2e7, "learning_rate": 0.2},
        # Below β = 0.94 it can only learn to accept every call.
        "olpomdp": {"trace_decay": 0.98, "steps": 1e7, "learning_rate": 0.002, "baseline": True},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 1000, "first_step": 100.0},
    },
    "puck": {
        "gpomdp": {"steps": 8e6},
        # A higher rate learns sooner, and then wanders further from the best.
        "olpomdp": {"steps": 2e6, "learning_rate": 5e-6, "baseline": True},
        "conjpomdp": {
            "steps": 4e7,
            "gradient_steps": 2**17,
            "search_share": 0.25,
            "penalty": 0.05,  # the paper's 0.5 holds the reward at -25 for twenty iterations
            "first_step": 0.01,
            **_NOISY_SEARCH,
        },
    },
    "mountain": {
        "gpomdp": {"trace_decay": 0.98, "steps": 2e7, "learning_rate": 0.01},
        # At 1e-5, one bad spell on the plateau makes most runs forget the way there.
        "olpomdp": {"trace_decay": 0.98, "steps": 4e6, "learning_rate": 2e-6, "baseline": True},
        "conjpomdp": {
            "trace_decay": 0.98,
            "steps": 6e7,
            "gradient_steps": 2**18,
            "penalty": 0.005,  # which pulls less than the first gradient does
            "first_step": 0.05,
            **_NOISY_SEARCH,
        },
    },
}


def train(name: str, method: str, world: Any = None, **options: Any) -> Training:
    """Train on a built-in world, with its preset for whatever `options` leave out."""
    import optax

    preset = dict(PRESETS[name][method])
    if "gradient_steps" in options:  # the preset's chains suit its own T only
        preset.pop("chains", None)
    world, options = world or WORLDS[name](), preset | options
    if method == "conjpomdp":
        options.setdefault("resolution", _PAPERS_RESOLUTION)
    if "learning_rate" in options and method != "conjpomdp":
        rate = checks.positive("learning_rate", options.pop("learning_rate"))
        options["optimizer"] = (optax.adam if method == "gpomdp" else optax.sgd)(rate)
    return getattr(learners, method)(world, world.policy, world.initial_params, **options)
