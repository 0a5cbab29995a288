"""The designs of the coverage grid: a fraction of all combinations, in few compiled shapes."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

# The deviation of the score's linear predictor.
SLOPES = {"good": 0.7, "fair": 1.2, "poor": 2.0}
CLUSTERS = 32


@dataclass(frozen=True)
class Design:
    """Two normal covariates drive the treatment; `a` drives the outcome and the effect too.

    Attributes:
        varying: the effect is 1 + varying · a.
        weighted: rows are sampled with a chance that depends on the outcome's noise.
        clustered: the covariates, the treatment and half the noise belong to uneven clusters.
        share: about how many rows are treated, if that arm is to be small.
        spare: the number of further covariates, which drive nothing.
        outcome: "normal"; or without an effect, "events" in 6% of rows, or lognormal "costs".
    """

    estimand: str
    n: int
    overlap: str
    varying: float = 0
    weighted: bool = False
    clustered: bool = False
    share: float | None = None
    spare: int = 0
    outcome: str = "normal"

    @property
    def name(self):
        flags = {"v": self.varying, "w": self.weighted, "c": self.clustered}
        letters = "".join(letter for letter, on in flags.items() if on)
        name = f"{self.estimand}{self.n}{self.overlap}{'+' * bool(letters)}{letters}"
        if self.share is None:
            return name
        return f"{name}+{'small' if self.outcome == 'normal' else self.outcome}"

    @property
    def terms(self):
        return " + ".join(["a", "b", *(f"x{j}" for j in range(self.spare))])

    @property
    def options(self):
        columns = {"weights": "w" if self.weighted else None}
        return {"estimand": self.estimand, **columns, "cluster": "g" if self.clustered else None}

    def score(self, a, b):
        # Fewer treated than controls for the ATT, as matching without replacement needs.
        shift = -0.8 if self.estimand == "att" else 0
        shift = shift if self.share is None else logit(self.share) - 0.2
        return expit(shift + SLOPES[self.overlap] * (0.8 * a + 0.6 * b))

    def sample(self, rep):
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), rep])
        units = CLUSTERS if self.clustered else self.n
        a, b, noise = rng.normal(size=(3, units))
        d, g, w = rng.random(units) < self.score(a, b), np.arange(units), np.ones(self.n)
        if self.weighted:
            # Rows with positive noise are three times as likely to be sampled.
            noise = np.abs(noise) * np.where(rng.random(units) < 0.75, 1, -1)
            w = np.where(noise > 0, 1.0, 3.0)
        if self.clustered:
            sizes = rng.uniform(5, 60, units)
            g = np.repeat(g, 1 + rng.multinomial(self.n - units, sizes / sizes.sum()))
            a, b, d, noise = a[g], b[g], d[g], noise[g] + rng.normal(size=self.n)
        y = a + d * (1 + self.varying * a) + noise
        if self.outcome == "events":
            y = 1 * (rng.random(self.n) < expit(-2.9 + 0.5 * a))
        elif self.outcome == "costs":
            y = np.exp(8 + 0.4 * a + 1.8 * noise)
        spare = {f"x{j}": rng.normal(size=self.n) for j in range(self.spare)}
        return {"a": a, "b": b, "d": d, "y": y, "w": w, "g": g, **spare}

    def truth(self, trimmed=False):
        if self.outcome != "normal":
            return 0
        return 1 + self.varying * _mean_of_a(self, trimmed)


@functools.cache
def _mean_of_a(design, trimmed):
    """In the target population, by quadrature along the linear predictor t; E[a | t] = 0.8 t."""
    t = np.linspace(-8, 8, 160_001)
    p = design.score(0.8 * t, 0.6 * t)
    tilt = {"ate": 1, "att": p, "atc": 1 - p, "ato": p * (1 - p)}[design.estimand]
    kept = (p >= 0.1) & (p <= 0.9) if trimmed else 1
    return 0.8 * np.average(t, weights=tilt * kept * np.exp(-t * t / 2))


DESIGNS = [
    Design("ate", 1000, "good"),
    Design("ate", 1000, "fair", varying=3, weighted=True),
    Design("ate", 1000, "poor", varying=3),
    Design("ate", 1000, "good", varying=1, clustered=True),
    Design("att", 400, "good", varying=3),
    Design("att", 400, "fair"),
    Design("att", 400, "poor", weighted=True),
    Design("atc", 400, "good", varying=3, weighted=True),
    Design("ato", 400, "poor", varying=3),
    Design("ate", 600, "good", share=0.08, spare=8),
    Design("att", 600, "good", varying=3, share=0.08, spare=8),
    Design("ate", 600, "good", share=0.12, outcome="events"),
    Design("att", 600, "good", share=0.12, outcome="events"),
    Design("ate", 600, "good", share=0.12, outcome="costs"),
]
