"""Parallel Numba: counts, only the rows drawn, a warm start, and loops that vectorise."""

import numba
import numpy as np

from bench.peers_numpy import TOLERANCE

_jit = numba.njit(fastmath=True, error_model="numpy")


@_jit
def library_exp(x):
    return np.exp(x)


@_jit
def polynomial_exp(x):
    """Good to 1e-13 for |x| < 40. Without Intel's SVML, only this keeps a loop vectorised."""
    t = x / 256
    e = 1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * (1 / 362880 + t / 3628800)))
    e = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * e)))))
    for _ in range(8):
        e *= e
    return e


@_jit
def _moments(rows, weights, m, out):
    """out[i, j] = Σ w rows[i] rows[j] over the first m entries."""
    for i in range(out.shape[0]):
        for j in range(i, out.shape[1]):
            total, a, b = 0.0, rows[i], rows[j]
            for r in range(m):
                total += weights[r] * a[r] * b[r]
            out[i, j] = total
            if j < out.shape[0]:
                out[j, i] = total


@_jit
def _counts(seed, controls, counts):
    """Splitmix64, two picks from each word."""
    counts[:] = 0
    state, n = np.uint64(seed) << np.uint64(32), len(counts)
    for first, size in ((0, controls), (controls, n - controls)):
        for pick in range(0, size, 2):
            state += np.uint64(0x9E3779B97F4A7C15)
            z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            counts[first + np.int64((z >> np.uint64(32)) * np.uint64(size) >> np.uint64(32))] += 1
            low = (z & np.uint64(0xFFFFFFFF)) * np.uint64(size) >> np.uint64(32)
            counts[first + np.int64(low)] += pick + 1 < size


def compile_bootstrap(k, regression, exp):
    """(effect(table, start, counts), draws(table, start, controls, count)).

    `table` has the rows x (k), d, y and the whole sample's scores.
    """

    @_jit
    def odds_at(rows, coef, m, out):
        for r in range(m):
            index = 0.0
            for j in range(k):
                index += coef[j] * rows[j, r]
            out[r] = exp(index)

    @_jit
    def effect_in(table, start, counts, rows, work, picked):
        m = 0
        for r in range(len(counts)):
            picked[m] = r
            m += counts[r] > 0
        w, odds, first, second = work[0], work[1], work[2], work[3]
        for j in range(k + 3):
            for r in range(m):
                rows[j, r] = table[j, picked[r]]
        d, y, p = rows[k], rows[k + 1], rows[k + 2]
        for r in range(m):
            w[r] = counts[picked[r]]
        coef, gradient, hessian = start.copy(), np.empty(k), np.empty((k, k))
        for _ in range(50):
            for r in range(m):
                first[r], second[r] = w[r] * (d[r] - p[r]), w[r] * p[r] * (1 - p[r])
            for j in range(k):
                total = 0.0
                for r in range(m):
                    total += first[r] * rows[j, r]
                gradient[j] = total
            _moments(rows, second, m, hessian)
            step = np.linalg.solve(hessian, gradient)
            coef += step
            odds_at(rows, coef, m, odds)
            if (step * step).sum() < TOLERANCE**2:
                break
            for r in range(m):
                p[r] = odds[r] / (1 + odds[r])
        if regression:
            for r in range(m):
                first[r] = w[r] * (1 + (1 / odds[r] if d[r] > 0 else odds[r]))
            moments = np.empty((k + 1, k + 2))
            _moments(rows, first, m, moments)
            return np.linalg.solve(moments[:, :-1].copy(), moments[:, -1].copy())[-1]
        n1 = y1 = n0 = y0 = 0.0
        for r in range(m):
            treated, control = w[r] * d[r], w[r] * (1 - d[r]) * odds[r]
            n1, y1, n0, y0 = n1 + treated, y1 + treated * y[r], n0 + control, y0 + control * y[r]
        return y1 / n1 - y0 / n0

    @_jit
    def buffers(n):
        return np.empty((k + 3, n)), np.empty((4, n)), np.empty(n + 1, np.uint32)

    @numba.njit(parallel=True)
    def draws(table, start, controls, count):
        effects, threads = np.empty(count), numba.get_num_threads()
        for thread in numba.prange(threads):
            counts = np.empty(table.shape[1], np.int32)
            rows, work, picked = buffers(table.shape[1])
            for draw in range(thread, count, threads):
                _counts(draw, controls, counts)
                effects[draw] = effect_in(table, start, counts, rows, work, picked)
        return effects

    return lambda table, start, counts: effect_in(
        table, start, counts, *buffers(len(counts))
    ), draws


@_jit
def logit_ipw(columns, d, y):
    """The weighting estimate of the ATE, by Newton's method on (k, n) columns."""
    k, n = columns.shape
    coef, gradient, hessian = np.zeros(k), np.empty(k), np.empty((k, k))
    odds, residual, variance = np.ones(n), np.empty(n), np.empty(n)
    for _ in range(50):
        for r in range(n):
            p = odds[r] / (1 + odds[r])
            residual[r], variance[r] = d[r] - p, p * (1 - p)
        for j in range(k):
            total = 0.0
            for r in range(n):
                total += residual[r] * columns[j, r]
            gradient[j] = total
        _moments(columns, variance, n, hessian)
        step = np.linalg.solve(hessian, gradient)
        coef += step
        odds[:] = 0
        for j in range(k):
            for r in range(n):
                odds[r] += coef[j] * columns[j, r]
        for r in range(n):
            odds[r] = polynomial_exp(odds[r])
        if (step * step).sum() < TOLERANCE**2:
            break
    n1 = y1 = n0 = y0 = 0.0
    for r in range(n):
        treated, control = d[r] * (1 + 1 / odds[r]), (1 - d[r]) * (1 + odds[r])
        n1, y1, n0, y0 = n1 + treated, y1 + treated * y[r], n0 + control, y0 + control * y[r]
    return y1 / n1 - y0 / n0


@_jit
def _replication(n, selection, risk, continuous, cut, scenarios, out):
    columns, d, y = np.ones((len(risk) + 1, n)), np.empty(n), np.empty(n)
    margin, untreated = np.empty(n), np.empty(n)
    for r in range(n):
        margin[r], untreated[r] = np.random.logistic(), 3 * np.random.standard_normal()
        for j in range(len(risk)):
            x = np.random.standard_normal()
            columns[j + 1, r] = x = x if j < continuous else 1.0 * (x < cut)
            margin[r] += selection[j] * x
            untreated[r] += risk[j] * x
    for s in range(len(scenarios)):
        for r in range(n):
            d[r] = scenarios[s, 0] + margin[r] > 0
            y[r] = untreated[r] + scenarios[s, 1] * d[r]
        out[s] = logit_ipw(columns, d, y)


@numba.njit(parallel=True)
def study(n, selection, risk, continuous, cut, scenarios, reps):
    """(reps, scenarios) estimates, for rows of an intercept and an effect."""
    effects = np.empty((reps, len(scenarios)))
    for rep in numba.prange(reps):
        _replication(n, selection, risk, continuous, cut, scenarios, effects[rep])
    return effects
