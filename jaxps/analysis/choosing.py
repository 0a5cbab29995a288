"""Which inference a request gets."""

from jaxps.choices import InferenceName
from jaxps.errors import InputError, check_choice
from jaxps.estimators.estimator import Estimator
from jaxps.inference.options import Bootstrap
from jaxps.results.record import Inference

InferenceChoice = InferenceName | Bootstrap | None


def choose_inference(estimator: Estimator, wanted: InferenceChoice) -> Inference:
    if wanted is None or isinstance(wanted, Bootstrap):
        return wanted
    check_choice("inference", wanted, ("auto", "analytic", "bootstrap"))
    refusal = estimator.method.refuse_analytic()
    if wanted == "analytic" and refusal:
        raise InputError(refusal)
    return Bootstrap() if wanted == "bootstrap" or refusal else "analytic"
