"""A treatment that lowers its own later causes, with exact risks under each strategy.

A hidden frailty raises two markers and the hazard. The markers, five traits and three passing
measurements drive the treatment, the loss and the event, so neither ignoring the markers nor
adjusting for them is right.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.special import expit

TRAITS, PASSING = np.array([0.6, -0.5, 0.4, 0.4, -(0.07**0.5)]), np.array([2, -2, 1]) / 3
COVARIATES = "l1 + l2 + x1 + x2 + x3 + x4 + x5 + w1 + w2 + w3"
TREATMENT = f"a ~ I(period == 0) + lag(a) + {COVARIATES}"
CENSORING = f"lost ~ a + {COVARIATES}"


def _markers(frail, trait, l2, a):
    return 0.3 + 0.3 * frail - 0.2 * a, expit(0.8 * (frail - a) + 2 * l2 + 0.3 * trait - 1.5)


def _treatment(period, a, markers, rest):
    return expit((5 * a - 3.1 if period else -1) + 0.7 * markers + rest)


def _event(frail, a, markers, rest, base):
    return expit(base + 0.7 * (frail + markers) - 0.4 * a + rest)


def frame(persons, periods, seed, base=-4.2):
    """Return the rows, period after period. `base` is the log odds of an event and of a loss."""
    rng, parts = np.random.default_rng(seed), []
    id, x, frail = np.arange(persons), rng.normal(size=(persons, 5)), rng.integers(2, size=persons)
    a = l2 = np.zeros(persons, np.int8)

    def happens(chance):
        return (rng.random(len(chance)) < chance).astype(np.int8)

    for period in range(periods):
        w, trait = rng.normal(size=(len(id), 3)), x @ TRAITS
        l1, l2 = map(happens, _markers(frail, trait, l2, a))
        rest = 0.3 * trait + 0.2 * w @ PASSING
        a = happens(_treatment(period, a, l1 + l2, rest))
        lost = happens(expit(base + 0.8 * (l1 + l2) - 0.3 * a + rest))
        event = happens(_event(frail, a, l1 + l2, rest, base)) * (1 - lost)
        part = {
            "id": id,
            "period": period,
            "a": a,
            "lost": lost,
            "event": event,
            "l1": l1,
            "l2": l2,
        }
        part |= {f"{k}{j}": c for k, v in (("x", x), ("w", w)) for j, c in enumerate(v.T, 1)}
        parts.append(pd.DataFrame(part))
        id, x, frail, a, l2 = (v[lost + event == 0] for v in (id, x, frail, a, l2))
    return pd.concat(parts, ignore_index=True)


def risks(periods, treated, grace=0, only_first=False, base=-4.2):
    """Return the risk by the end of each period, summed exactly over all histories."""
    nodes, shares = np.polynomial.hermite_e.hermegauss(24)
    shares, trait = shares / shares.sum(), nodes[:, None]
    rest, alive, found = 0.3 * trait + 0.2 * nodes, np.zeros((2, 2, 2, len(nodes))), []
    alive[:, 0, 0] = shares / 2
    for period in range(periods):
        before, alive = alive, np.zeros_like(alive)
        for frail, old_l2, old_a, l1, l2, a in itertools.product((0, 1), repeat=6):
            free = period > 0 if only_first else treated and period < grace and not old_a
            p = _treatment(period, old_a, l1 + l2, rest) if free else float(treated)
            p1, p2 = _markers(frail, trait, old_l2, old_a)
            chance = abs(1 - l1 - p1) * abs(1 - l2 - p2) * abs(1 - a - p)
            chance = chance * (1 - _event(frail, a, l1 + l2, rest, base))
            alive[frail, l2, a] += before[frail, old_l2, old_a] * (chance @ shares)
        found.append(1 - alive.sum())
    return np.array(found)
