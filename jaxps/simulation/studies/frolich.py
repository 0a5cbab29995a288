"""Tables 2, 3 and A2 to A4 of Frölich (2004), as printed and under an altered reading.

The altered reading has a steeper third curve and Fan's constant in the local-linear fit, and takes
each published MSE to come from samples of its own. Both readings are run on the same samples.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxps.simulation.studies.frolich_design import AlteredCurves, SixCurves
from jaxps.simulation.studies.frolich_matching import PAIR, AllMatching, Column, LinearMatching
from jaxps.simulation.studies.study import Altered, Figure, Run, Totals, jackknife, totals

# The last is Table 3's trimming, by the true density. The paper describes it without figures.
TABLES = ("2", "3", "A2", "A3", "A4", "true-density")

# For each n: the replications, and the table of each kind of column.
_SIZES = {
    100: (10_000, {"optimal": "2", "validated": "3", "true density": "true-density"}),
    400: (5_000, {"optimal": "A2", "validated": "A3"}),
    1600: (1_000, {"validated": "A4"}),
}
_DENSITIES = ((0.0, 1.0), (0.15, 0.7), (0.3, 0.4), (0.0, 0.4), (0.6, 0.4))
_ROWS = ("m1", "m2", "m3", "m4", "m5", "m6", "mean")

# Squared errors by estimator, each for (curves, tuning values).
_Squares = dict[Column, Totals]
# A column and a row of its table.
_Place = tuple[Column, str]


@dataclass(frozen=True)
class _Setting:
    """The samples of one design at one n."""

    run: Run
    label: str
    number: int
    n: int
    reps: int

    def squares(
        self, design: SixCurves, function: AllMatching | LinearMatching, suffix: str = ""
    ) -> _Squares:
        stream, columns = self.n + self.number, function.columns(self.n)
        values = self.run.simulate(self.label + suffix, stream, design, function, self.n, self.reps)
        truths = [-curve.true_effect("att") for curve in design.designs()]
        values -= np.array(truths, values.dtype)[:, None]
        parts = np.split(values**2, np.cumsum(list(columns.values()))[:-1], axis=-1)
        return dict(zip(columns, map(totals, parts), strict=True))

    def readings(self, optimal: bool, validated: bool) -> tuple[_Squares, _Squares]:
        """The printed and the altered one, of which only what differs is computed again."""
        alpha, beta = _DENSITIES[self.number - 1]
        matching = AllMatching(alpha + beta / 2, optimal, validated)
        printed = self.squares(SixCurves(alpha, beta), matching)
        third = self.squares(AlteredCurves(alpha, beta, (3,)), matching, "-m3")
        altered = {column: _with_third(printed[column], third[column]) for column in printed}
        fan = LinearMatching(True, optimal, validated)
        altered |= self.squares(AlteredCurves(alpha, beta), fan, "-fan")
        if self.n == 100 and self.run.wants("true-density"):
            plain = LinearMatching(False, False, True)
            for column, squares in self.squares(SixCurves(alpha, beta), plain, "-true").items():
                printed.setdefault(column, squares)
        return printed, {column: altered[column] for column in printed}


def _with_third(six: Totals, third: Totals) -> Totals:
    return Totals(*(np.hstack([a[:, :2], b, a[:, 3:]]) for a, b in zip(six, third, strict=True)))


def figures(run: Run) -> Iterator[Figure]:
    for n, (published, tables) in _SIZES.items():
        wanted = {kind for kind, table in tables.items() if run.wants(table)}
        needed = {"optimal": "optimal" in wanted, "validated": bool(wanted - {"optimal"})}
        if not wanted:
            continue
        reps, names = run.reps or published, "-".join(tables[k] for k in needed if needed[k])
        effort = reps / published
        for number in range(1, len(_DENSITIES) + 1):
            setting = _Setting(run, f"n{n}-design{number}-{names}", number, n, reps)
            printed, altered = setting.readings(**needed)
            apart = _errors_apart(altered)
            others = {
                place: Altered(value, error, apart[place] * math.sqrt(effort))
                for place, value, error in jackknife(_cells, altered)
            }
            for (column, row), value, error in jackknife(_cells, printed):
                kind, name = ("optimal", "pair x1000") if column == PAIR else column
                if kind in wanted:
                    cell = f"design {number}, {row}, {name}"
                    yield Figure(tables[kind], cell, value, error, effort, others[column, row])


def _least(mse: Mapping[Column, np.ndarray]) -> dict[Column, np.ndarray]:
    """Each estimator's MSE by curve, at its best tuning value."""
    return {column: np.nanmin(values, 1) for column, values in mse.items()}


def _by_place(columns: Mapping[Column, np.ndarray]) -> dict[_Place, float]:
    return {
        (column, row): value
        for column, values in columns.items()
        for row, value in zip(_ROWS, values, strict=False)
    }


def _cells(mse: Mapping[Column, np.ndarray]) -> dict[_Place, float]:
    least = _least(mse)
    relative = {column: 100 * values / least[PAIR] for column, values in least.items()}
    relative[PAIR] = 1000 * least[PAIR]
    return _by_place({column: np.append(v, v.mean()) for column, v in relative.items()})


def _errors_apart(squares: _Squares) -> dict[_Place, float]:
    """The cells' Monte Carlo errors if each estimator and each curve had samples of its own."""
    found = np.array([row[1:] for row in jackknife(lambda mse: _by_place(_least(mse)), squares)])
    mse, error = (dict(zip(squares, a.reshape(-1, 6), strict=True)) for a in found.T)
    errors = {
        column: 100 * np.hypot(error[column], mse[column] * error[PAIR] / mse[PAIR]) / mse[PAIR]
        for column in squares
    }
    errors[PAIR] = 1000 * error[PAIR]
    return _by_place({column: np.append(e, np.linalg.norm(e) / 6) for column, e in errors.items()})
