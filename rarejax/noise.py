"""Declare the noise that a step is given: one of these, or any pytree of them."""

from rarejax.markov.noise import bernoulli, categorical, exponential, integers, key, normal, uniform

__all__ = ["bernoulli", "categorical", "exponential", "integers", "key", "normal", "uniform"]
