"""A randomised trial and two estimators, which compile in a moment."""

import jax
import jax.numpy as jnp

import jaxps as ps

# Set by a test, and so only in its own process.
SHIFT = 0.0
CURVE = "sin"


def trial(effect, key, n):
    d = jnp.arange(n) < n // 2
    return ps.Sample(d=d, y=effect * d + 2 * jax.random.uniform(key, (n,)))


def shifted_trial(key, n):
    return trial(SHIFT, key, n)


def curved_trial(key, n):
    return trial(getattr(jnp, CURVE)(jnp.ones(n)), key, n)


def difference(sample):
    return jnp.where(sample.d, 2, -2) @ sample.y / len(sample.y)


def rejects(sample):
    return 1.0 * (difference(sample) > 0.4)


def estimates(design, estimator=difference, reps=300, **options):
    return ps.simulate(design, {"e": estimator}, 20, reps, **options).estimates["e"]
