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
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "three-state": {
        "gpomdp": {"trace_decay": 0.0, "steps": 1e6, "learning_rate": 0.5},
        "olpomdp": {"trace_decay": 0.0, "steps": 1e4, "learning_rate": 1.0},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 100, "first_step": 100.0},
    },
    "call-admission": {
        "gpomdp": {"trace_decay": 0.99, "steps": 2e7, "learning_rate": 0.2},
        "olpomdp": {"trace_decay": 0.0, "steps": 1e5, "learning_rate": 0.1},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 1000, "first_step": 100.0},
    },
    "puck": {
        "gpomdp": {"steps": 8e6},
        "olpomdp": {"steps": 1e6, "learning_rate": 1e-5},
        "conjpomdp": {
            "gradient_steps": 10**6,
            "penalty": 0.5,
            "first_step": 0.01,
            "baseline": True,
        },
    },
    "mountain": {
        "gpomdp": {"trace_decay": 0.98, "steps": 2e7, "learning_rate": 0.01},
        "olpomdp": {"trace_decay": 0.98, "steps": 2e6, "learning_rate": 1e-5},
        "conjpomdp": {
            "trace_decay": 0.98,
            "gradient_steps": 10**6,
            "penalty": 0.005,
            "first_step": 0.01,
            "baseline": True,
        },
    },
}


def train(name: str, method: str, world: Any = None, **options: Any) -> Training:
    """Train on a built-in world, with its preset for whatever `options` leave out."""
    import optax

    world, options = world or WORLDS[name](), PRESETS[name][method] | options
    if method == "conjpomdp":
        options.setdefault("resolution", _PAPERS_RESOLUTION)
    if "learning_rate" in options and method != "conjpomdp":
        rate = checks.positive("learning_rate", options.pop("learning_rate"))
        options["optimizer"] = (optax.adam if method == "gpomdp" else optax.sgd)(rate)
    return getattr(learners, method)(world, world.policy, world.initial_params, **options)
