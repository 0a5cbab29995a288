"""The logits of a treatment and of a loss that vary over time, and the weights that they give."""

from collections.abc import Mapping
from dataclasses import dataclass

from jax import Array

from jaxps.backends.data import Block, Data
from jaxps.backends.models import ModelRows
from jaxps.estimators.nuisances.fits import Equation
from jaxps.kernels.arrays import namespace
from jaxps.kernels.fitting.likelihood import score_status
from jaxps.kernels.fitting.links import bounded_exp
from jaxps.kernels.fitting.newton import Optimum
from jaxps.kernels.periods.histories import Histories, cumulative_weights
from jaxps.kernels.status import Status, flag

# The names of the designs, which are those of the options that give their formulas.
TREATMENT, NUMERATOR = "treatment", "numerator"
CENSORING, CENSORING_NUMERATOR = "censoring", "censoring_numerator"


@dataclass(frozen=True)
class PooledLogit(Equation):
    """A logit of the loss in every period, in which a person's count multiplies all its rows."""

    # Where nobody is lost, a chance of 0 is right.
    separates = False

    @property
    def name(self) -> str:
        return self.design

    def masks(self, histories: Histories) -> tuple[Array, Array]:
        """Return the response, and the rows that are fitted."""
        return histories.lost, histories.present

    def own_rows(self, data: Data) -> Data:
        assert data.histories is not None
        response, fitted = (a.ravel().astype(data.d.dtype) for a in self.masks(data.histories))
        owner, designs = data.histories.owner.ravel(), {"x": data.designs[self.design]}
        weights = fitted * data.weights[owner]
        return Data(response, response, weights, data.status, designs, {"cluster": owner})

    def arrays(self, rows: Block) -> ModelRows:
        own = self.own_rows(rows.data._replace(weights=rows.weights))
        return ModelRows(own.x, own.d, own.weights)

    def status(self, optimum: Optimum, index: Array, rows: Block) -> Array:
        if self.separates:
            return score_status(optimum, index, *self.arrays(rows)[1:3])
        return flag(~optimum.converged, Status.NOT_CONVERGED)


@dataclass(frozen=True)
class TreatmentNumerator(PooledLogit):
    def masks(self, histories: Histories) -> tuple[Array, Array]:
        return histories.d, histories.fitted


@dataclass(frozen=True)
class TreatmentLogit(TreatmentNumerator):
    separates = True


LOGITS = {
    name: kind("logit", 2, design=name)
    for name, kind in (
        (TREATMENT, TreatmentLogit),
        (NUMERATOR, TreatmentNumerator),
        (CENSORING, PooledLogit),
        (CENSORING_NUMERATOR, PooledLogit),
    )
}


def inverse_chance_of(happened: Array | bool, index: Array | None, shape: tuple[int, ...]) -> Array:
    """Return one over a logit's chance of what happened in each row; 1 if there is no logit."""
    if index is None:
        return 1.0  # type: ignore[return-value]
    index = index.reshape(shape)
    return 1 + bounded_exp(namespace(index).where(happened, -index, index))


def weights_over_time(histories: Histories, indices: Mapping[str, Array], like: Array) -> Array:
    """Return each arm's weights before any cap, from the linear predictors of the logits."""

    def ratio(happened: Array | bool, model: str, numerator: str) -> Array:
        top, bottom = (indices.get(name) for name in (model, numerator))
        shape = histories.d.shape
        return inverse_chance_of(happened, top, shape) / inverse_chance_of(happened, bottom, shape)

    of_treatment = namespace(like).asarray(ratio(histories.d, TREATMENT, NUMERATOR), like.dtype)
    of_loss = ratio(False, CENSORING, CENSORING_NUMERATOR)
    return cumulative_weights(
        histories.at_risk, histories.modelled, histories.period, of_treatment, of_loss
    )
