"""What is done to a simulation's samples: the fits, the estimators and the user's own functions.

Each is a program of its own, so that only the design's depends on the exact number of rows.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.backends.data import Block, Data
from jaxps.engine.batching import batched, chunk_size, in_chunks, redone
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import Estimates
from jaxps.estimators.pipeline import SharedSolutions, Starts
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import Sample, normalized
from jaxps.inference.draws import bootstrap, schemes, traced_blocks
from jaxps.inference.functions import errors
from jaxps.inference.functions.outlines import Function, with_borrowed_errors, with_weights
from jaxps.inference.functions.reweighting import Reweighted
from jaxps.inference.intervals import Level
from jaxps.inference.options import Bootstrap, Inference
from jaxps.inference.traced import Row, infer
from jaxps.inference.uncertainty import Rules
from jaxps.kernels.fitting.design import whiten
from jaxps.kernels.fitting.quick import whiten_quickly
from jaxps.kernels.sampling.threefry import threefry_key
from jaxps.simulation.probing import takes_key

# Far from the small numbers that a design's own fold_in or split would use.
_OWN_KEY, _DRAWS_KEY = 2**31 - 1, 2**31 - 2
_LIGHT = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Estimators with the same columns and the same inference, which share their work.

    Attributes:
        seed: the bootstrap's, as two 32-bit words. No `Bootstrap` here uses its own.
        effects_only: an estimator gives its effect, and no other term.
        in_blocks: its draws are first tried in blocks.
    """

    bundle: Bundle
    seed: Array
    level: Level
    rules: Rules = field(metadata={"static": True})
    effects_only: bool = field(metadata={"static": True})
    in_blocks: bool = field(metadata={"static": True})

    @property
    def has_own_draws(self) -> bool:
        """Whether all its estimators share draws. Each makes its own generalized ones."""
        options = self.rules.inference
        return isinstance(options, Bootstrap) and options.scheme != "generalized"

    def draws_key(self, words: Array) -> Array | int:
        # As in `estimate`, automatic draws have the default seed.
        return Bootstrap.seed if self.rules.automatic else _draws_key(self.seed, words)

    def cells(self, rows: int) -> int:
        return _cells(rows, self.bundle.workload, self.rules.inference)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """The estimators that are the user's own functions, once for each inference.

    Attributes:
        rules: its inference or, if it borrows a method's errors, the `Rules` for those.
    """

    functions: tuple[Function, ...]
    seeds: tuple[Array, ...]
    levels: tuple[Level, ...]
    rules: tuple[Inference | Rules, ...] = field(metadata={"static": True})
    n: int = field(metadata={"static": True})

    def cells(self, rows: int) -> int:
        load = sum(getattr(function, "_workload", 2) for function in self.functions)
        return max(_cells(rows, load, one) for one in self.rules)


def _cells(rows: int, workload: int, inference: Inference | Rules) -> int:
    """Return about how many numbers a replication keeps in memory."""
    draws = min(inference.draws, 512) if isinstance(inference, Bootstrap) else 0
    # Light work gains less from staying in cache than a loop over chunks costs to compile.
    return rows * max((1 + workload) // 2 if workload <= _LIGHT else 1 + workload, draws)


class Fitted(NamedTuple):
    """A sample with its equations solved; `hard` if that is in doubt."""

    data: Data
    optima: Starts
    hard: Array


def _fit(bundle: Bundle, normalised: bool, quick: bool, sample: Sample) -> Fitted:
    sample = jax.tree.map(jnp.transpose, sample)
    sample = normalized(sample) if normalised else sample
    data = prepare(bundle.groups, sample, whiten_quickly if quick else whiten)
    rows, solver = Block(data, jnp.ones_like(data.weights)), "quick" if quick else "auto"
    equations = dict.fromkeys(e for one in bundle.groups for e in one.equations(data))
    optima = {repr(e): e.optimize(rows, None, solver) for e in equations}
    sound = [one.converged for one in optima.values()]
    sound += [jnp.isfinite(one.transform).all() for one in data.designs.values()]
    return Fitted(data, optima, ~jnp.array(sound, bool).all())


def fit_batch(normalised: bool, bundle: Bundle, samples: Sample) -> Fitted:
    """Make a first attempt at each sample's fits."""
    return batched(partial(_fit, bundle, normalised, True), samples)


def refit_hard(normalised: bool, bundle: Bundle, samples: Sample, fitted: Fitted) -> Fitted:
    """Give the samples that are in doubt the safeguarded fit, which also judges failures."""
    return redone(partial(_fit, bundle, normalised, False), samples, fitted.hard, fitted)


def _draws_key(seed: Array, words: Array) -> Array:
    folded = jnp.append(jnp.uint32(_DRAWS_KEY), seed)
    return lax.fori_loop(
        0, 3, lambda i, key: jax.random.fold_in(key, folded[i]), threefry_key(words)
    )


class Drawn(NamedTuple):
    """A replication's (draws, pipelines, ...) estimates, and the mask of those that fall short."""

    estimates: Estimates
    hard: Array


def _resampling(group: Group, fitted: Fitted) -> tuple[Bundle, SharedSolutions, str, bool]:
    options = cast(Bootstrap, group.rules.inference)
    fits = SharedSolutions(group.bundle.groups, fitted.data, starts=fitted.optima)
    return group.bundle, fits, options.scheme, bool(options.stratify)


def draw_group(group: Group, keys: Array, fitted: Fitted) -> Drawn:
    """Bootstrap each sample."""
    draws = cast(Bootstrap, group.rules.inference).draws

    def one(given: tuple[Array, Fitted]) -> Drawn:
        key, resampling = group.draws_key(given[0]), _resampling(group, given[1])
        if group.in_blocks:
            return Drawn(*traced_blocks.attempt(*resampling, schemes.key_words(key), draws))
        found = bootstrap.traced_draws(bootstrap.resampler(*resampling), key, draws)
        return Drawn(found, jnp.zeros(draws, bool))

    return batched(one, (keys, fitted))


def redraw_hard(group: Group, keys: Array, fitted: Fitted, drawn: Drawn) -> Drawn:
    """Give the draws that fell short the safeguarded fit."""

    def one(given: tuple[Array, Fitted, Drawn]) -> Drawn:
        words, fitted, drawn = given
        job = bootstrap.resampler(*_resampling(group, fitted))
        return drawn._replace(estimates=bootstrap.mended(job, group.draws_key(words), *drawn))

    return redone(one, (keys, fitted, drawn), drawn.hard.any(1), drawn)


def apply_group(group: Group, keys: Array, fitted: Fitted, drawn: Drawn | None = None) -> Row:
    """Return fields with the terms of each estimator in turn."""

    def one(given: tuple[Array, Fitted, Drawn | None]) -> Row:
        words, (data, optima, _), drawn = given
        draws = group.draws_key(words) if drawn is None else drawn.estimates
        row = infer(group.bundle, data, optima, group.rules, group.level, draws, group.effects_only)
        return jax.tree.map(jnp.ravel, row)

    return in_chunks(one, (keys, fitted, drawn), chunk_size(group.cells(fitted.data.d.shape[-1])))


def apply_functions(own: Functions, keys: Array, samples: Sample) -> Row:
    """Return fields whose names end in ".i" for function i."""

    def one(given: tuple[Array, Sample]) -> Row:
        words, sample, row = given[0], with_weights(given[1]), Row()
        for i, (function, rules) in enumerate(zip(own.functions, own.rules, strict=True)):
            if takes_key(function):
                function = partial(function, key=jax.random.fold_in(threefry_key(words), _OWN_KEY))
            level, key = own.levels[i], _draws_key(own.seeds[i], words)
            if isinstance(rules, Rules):
                fields = with_borrowed_errors(function, sample, rules, level)
            else:
                traced = Reweighted.of(errors.as_row(function, level), sample)
                evidence = errors.traced_evidence(traced, sample, rules, key, checked=False)
                fields = errors.with_errors(evidence, sample, rules, level)
            row |= {f"{name}.{i}": value for name, value in fields.items()}
        return row

    return in_chunks(one, (keys, samples), chunk_size(own.cells(own.n)))
