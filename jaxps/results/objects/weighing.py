"""`Weighing`: the weights of a design, and how well they balance the arms."""

import pandas as pd

from jaxps.results.matches import matches
from jaxps.results.objects.interface import Analysis
from jaxps.results.record import Record


class Weighing(Analysis):
    """A `Weighing` holds the weights or matches that `weigh` found, and their balance.

    Like every analysis, it also has `method`, `estimand`, `n`, `weights`, `ids` and its `warnings`.

    Attributes:
        scores: An array with the propensity score of each input row, after shrinking; NaN for a
            dropped row. It is None if the method uses no score or the fit gives each arm its own.
        shrinkage: The λ by which the scores were shrunk, or None.
        penalty: The λ of an elastic net, as given or as cross-validated; otherwise None.
        n_trimmed: The number of rows left out by trimming.
        n_unmatched: The number of rows left out for want of a match.

    Examples:
        >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
        >>> design = ps.weigh(data, model, estimand="att")
        >>> design.n, design.weights.shape, round(float(design.scores.max()), 2)
        (16177, (16177,), 0.3)
    """

    _usual_plot = "love"

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        scores = record.fitted.scores
        self.scores = None if scores is None else record.problem.spread(record.known(scores[1]))
        self.n_trimmed, self.n_unmatched = record.n_trimmed, record.n_unmatched
        self.shrinkage = record.fitted.shrinkage
        self.penalty = record.fitted.penalty

    def matches(self) -> pd.DataFrame:
        """List who was matched with whom by `"pairs"` or `"nearest"`.

        Returns:
            A data frame with a row for each match. `set` numbers the target rows that found any,
                from 0. `treated` and `control` are positions in the input, from 0, as `frame.iloc`
                takes them. `distance` is in the method's own units. With `id=`, `treated_id` and
                `control_id` follow.

        Raises:
            InputError: The method has no list of matches.

        Examples:
            >>> data, model = ps.datasets.lalonde(), "treat ~ age + educ + re75"
            >>> matches = ps.weigh(data, model, method=ps.Pairs(caliper_sd=0.2)).matches()
            >>> len(matches), list(matches)
            (185, ['set', 'treated', 'control', 'distance'])
        """
        return matches(self._record)
