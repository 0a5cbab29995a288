"""What goes into an estimator and what comes out."""

import contextlib
from collections import namedtuple
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError
from jaxps.kernels.arrays import is_traced, namespace, on_host
from jaxps.kernels.inputs import check_shape, row_vectors
from jaxps.kernels.linalg import float_type
from jaxps.kernels.sampling.strata import Strata, nested
from jaxps.kernels.weights import ESTIMANDS


class _WithKeywords(tuple):
    """A named tuple that also has fields by keyword alone, which unpacking passes over."""

    _fields: ClassVar[tuple[str, ...]]
    _keywords: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        names = (*cls._fields, *cls._keywords)

        def flatten(one: Self) -> tuple[list[tuple[object, object]], None]:
            return [(jax.tree_util.GetAttrKey(name), getattr(one, name)) for name in names], None

        def unflatten(_: None, leaves: Iterable[object]) -> "_WithKeywords":
            return cls(**dict(zip(names, leaves, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _asdict(self) -> dict[str, Any]:
        given = {name: a for name in self._keywords if (a := getattr(self, name)) is not None}
        return dict(zip(self._fields, self, strict=True)) | given

    def _replace(self, **changes: object) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__}({fields})"


class Sample(_WithKeywords, namedtuple("Sample", "x d y z weights score")):  # type: ignore[misc]
    """A `Sample` holds the data of one study as arrays, in a named tuple.

    Every field is None by default, but an `Estimator` needs `d` and `y`. A sample unpacks into
    its first six fields, and the others are given by keyword.

    Attributes:
        x: The (n, k) covariates of the propensity score, with the intercept. They are not needed if
            `score` is given.
        d: The (n,) treatment, 0 or 1; with several arms, the arm's number from 0.
        y: The (n,) outcome; for `Survival`, the time.
        z: The (n, m) covariates of the outcome model, with the intercept; None for the intercept
            alone.
        weights: The (n,) non-negative row weights; None for ones.
        score: The (n,) known propensity scores, used instead of a fit; None to fit them.
        event: For `Survival`, the (n,) values that are 1 for the event and 0 if censored or, with
            competing risks, the number of the cause.
        entry: For `Survival`, the (n,) times at which the rows came to be at risk, each before its
            `y`; None if all are at risk from 0.
        cluster: The (n,) numeric labels of clusters, for errors and draws; None for independent
            rows. In JAX's float32 they must be below 2²⁴.
        strata: The (n,) numeric labels of a survey's strata, within which the clusters or the rows
            were sampled. Each needs two or more. For a domain, give the other rows no weight.
        potential: In a design, `(y0, y1)`: each arm's (n,) potential outcomes, from which
            `simulate` finds the truth. For `Survival`, each is a pair `(time, event)`.
        true_score: In a design, the (n,) true propensity scores, or a list with each arm's, for the
            truth of the ATO and the ATM. No `Estimator` reads them.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> sample = ps.Sample(x, d, y=2 * d + x[:, 1])
        >>> round(float(ps.Estimator()(sample).value), 2)
        2.0
    """

    _keywords = ("event", "cluster", "potential", "true_score", "entry", "strata")
    event: Any = None
    entry: Any = None
    strata: Any = None
    cluster: Any = None
    potential: Any = None
    true_score: Any = None

    def __new__(
        cls,
        x: object = None,
        d: object = None,
        y: object = None,
        z: object = None,
        weights: object = None,
        score: object = None,
        *,
        event: object = None,
        cluster: object = None,
        potential: object = None,
        true_score: object = None,
        entry: object = None,
        strata: object = None,
    ) -> Self:
        sample = tuple.__new__(cls, (x, d, y, z, weights, score))
        sample.event, sample.entry, sample.cluster = event, entry, cluster
        sample.potential, sample.true_score, sample.strata = potential, true_score, strata
        return sample


_Measures = dict[str, "Effect"] | None


class _EffectFields(NamedTuple):
    value: Array
    mean1: Array
    mean0: Array
    status: Array


class Effect(_WithKeywords, _EffectFields):  # type: ignore[misc]
    """An `Effect` is the named tuple that an `Estimator` or `resample` returns.

    The effect is NaN unless the status is `CONVERGED`. With more than two arms, `value`, `mean1`
    and `status` have a last axis for the arms but the reference. It unpacks into four fields.

    Attributes:
        value: The treatment effect, `mean1` − `mean0`. For `Survival` it is the hazard ratio, and
            for `Quantiles` the difference at the first level.
        mean1: The target population's mean potential outcome if treated, or its first quantile or
            its statistic; NaN for `Survival`.
        mean0: The same if not treated.
        status: The code of a `Status`, as an integer array.
        measures: For `Survival`, a dict with an `Effect` for `"risk"`, `"rmst"`, `"median"`,
            `"rate"` and, with a cause, `"rmtl"`; for `Quantiles`, with one for `"quantile"`. Those
            at times or levels have an axis for them. Otherwise None.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> sample = ps.Sample(x, d, y=2 * d + x[:, 1])
        >>> effect = ps.Estimator()(sample)
        >>> print(f"{effect.value:.1f} = {effect.mean1:.1f} - {effect.mean0:.1f}")
        2.0 = 2.5 - 0.5
        >>> ps.Status(int(effect.status)).name
        'CONVERGED'
    """

    _keywords = ("measures",)
    measures: _Measures = None

    def __new__(
        cls, value: Array, mean1: Array, mean0: Array, status: Array, *, measures: _Measures = None
    ) -> Self:
        effect = tuple.__new__(cls, (value, mean1, mean0, status))
        effect.measures = measures
        return effect


class Arms(NamedTuple):
    """How many arms there are, and the number of the one that an ATT is about."""

    size: int = 2
    treated: int = 1

    def population(self, estimand: str) -> int | None:
        """Return the arm whose rows are the target population, if one arm's are."""
        arms = ESTIMANDS[estimand].arms
        return (0, self.treated)[arms[0]] if len(arms) == 1 else None


BINARY = Arms()


def as_arrays(sample: Sample) -> Sample:
    """Return the sample in one floating-point type, with weights, and with its shapes checked.

    The clusters are numbered from 0.
    """
    if not isinstance(sample, Sample):
        raise InputError(f"Expected a jaxps.Sample, not {type(sample).__name__}.")
    if sample.d is None or sample.y is None:
        raise InputError("A Sample needs a treatment d and an outcome y.")
    given = list(map(_one_array, sample._fields, sample))
    dtype = float_type(*given)
    x, d, y, z, weights, score = (None if field is None else field.astype(dtype) for field in given)
    *_, weights = row_vectors(
        np.size(sample.d) if np.ndim(sample.d) == 1 else None,
        d=d,
        y=y,
        score=score,
        weights=weights,
    )
    for name, matrix in (("x", x), ("z", z)):
        if matrix is not None:
            expected = f"({len(weights)}, k), with the intercept as a column"
            check_shape(name, matrix, (len(weights), *matrix.shape[-1:]), expected)
    for name in ("event", "entry", "cluster"):
        if (values := getattr(sample, name)) is not None and np.shape(values) != weights.shape:
            raise InputError(f"{name} has shape {np.shape(values)}, but must be {weights.shape}.")
    event, entry = (
        None if a is None else jnp.asarray(a).astype(dtype) for a in (sample.event, sample.entry)
    )
    cluster, strata = units_of(sample, len(weights))
    strata = strata and strata._replace(clusters=strata.clusters.astype(dtype))
    found = Sample(x, d, y, z, weights, score, event=event, entry=entry)
    return found._replace(cluster=cluster, strata=strata)


def is_clustered(sample: Sample) -> bool:
    """Tell whether it has clusters or strata. In strata alone, each row is a cluster."""
    return sample.cluster is not None or sample.strata is not None


def units_of(sample: Sample, rows: int | None = None) -> tuple[Array | None, Strata | None]:
    """Number the clusters, within any strata. A row with an unknown label gets −1."""
    cluster = numbered(sample.cluster)
    if sample.strata is None or isinstance(sample.strata, Strata):
        return cluster, sample.strata
    stratum, shape = numbered(sample.strata), (rows or len(sample.weights),)
    if stratum is None or stratum.shape != shape:
        raise InputError(f"strata has shape {np.shape(sample.strata)}, but must be {shape}.")
    xp = namespace(stratum, cluster)
    cluster = xp.arange(*shape) if cluster is None else cluster
    numbers, sizes = nested(stratum.clip(0), cluster)
    return xp.where((stratum < 0) | (cluster < 0), -1, numbers), Strata(stratum.clip(0), sizes)


def _one_array(name: str, field: Any) -> Array | None:
    try:
        return None if field is None else jnp.asarray(field)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"An Estimator needs the Sample's {name} as one array of numbers, which this "
            f"{type(field).__name__} is not. Choose one in a function, as in "
            f"lambda sample: estimator(sample._replace({name}=sample.{name}[...]))."
        ) from error


def with_arrays(sample: Sample) -> Sample:
    """Return the sample as a user's function gets it: each field an array, or a pytree of them."""

    def converted(name: str, field: Any) -> Any:
        if name in ("cluster", "strata") and not is_traced(field):
            return jnp.asarray(numbered(field))  # JAX may not hold the labels.
        if name != "potential" and not hasattr(field, "_fields"):
            with contextlib.suppress(TypeError, ValueError):
                return jnp.asarray(field)
        try:
            return jax.tree.map(jnp.asarray, field)
        except (TypeError, ValueError) as error:
            raise InputError(f"The Sample's {name} must hold arrays of numbers: {error}") from error

    fields = sample._asdict().items()
    return Sample(**{name: a if a is None else converted(name, a) for name, a in fields})


def normalized(sample: Sample) -> Sample:
    """Scale the positive weights to average 1. As in `estimate`, they then have no unit."""
    weights = sample.weights
    return sample._replace(weights=weights * ((weights > 0).sum() / weights.sum()))


def padded(sample: Sample, rows: int) -> Sample:
    """Add weightless rows, so that samples of like size share their programs."""
    xp = namespace(sample)

    def pad(values: Array, fill: float = 0) -> Array:
        added = [(0, 0)] * (values.ndim - 1) + [(0, rows - len(values))]
        return xp.pad(values.T, added, constant_values=fill).T

    longer = jax.tree.map(pad, sample)
    return longer if sample.score is None else longer._replace(score=pad(sample.score, 0.5))


def numbered(labels: ArrayLike | None) -> Array | None:
    """Number the distinct labels in their order. One that is not known gets the invalid −1."""
    if labels is None:
        return None
    # On the host, labels too large for JAX's types stay distinct.
    xp, size = (np, {}) if on_host(labels) else (jnp, {"size": np.size(labels)})
    labels = xp.asarray(labels)
    # On the way into `jit`, float32 may have merged labels from 2²⁴ on.
    known = abs(labels) < 2**24 if size and labels.dtype == np.float32 else labels == labels
    return xp.where(known, xp.unique(labels, return_inverse=True, **size)[1], -1).astype(np.int32)
