"""The estimates of a simulation, and their summary with Monte Carlo errors."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from jaxps.errors import InputError, check_choice, suggest
from jaxps.simulation.grid import Scenario, in_words, label
from jaxps.simulation.terms import Replications, long_rows

if TYPE_CHECKING:
    import pandas as pd
    from jax.typing import ArrayLike
    from matplotlib.axes import Axes

_Name = TypeVar("_Name", bound=Hashable)
Series = dict[str, np.ndarray]
WithError = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Generic[_Name]):
    """A `Simulation` holds the replications of a Monte Carlo study, and is what `simulate` returns.

    Each dict is keyed by the estimators' names, and its arrays have a row for each replication.
    With a grid or a list of `n`, they and the truths first have an axis for the `scenarios`.

    Attributes:
        estimates: A dict of the effects, with NaN where a replication failed. For `Survival` they
            are hazard ratios, and with several arms there is a column for each but the reference.
        status: A dict of each replication's `Status` code.
        std_errors: A dict of the standard errors; None without inference.
        intervals: A dict of the confidence intervals, whose ends are the last axis; None without
            inference.
        truth: A dict of the true effects; None if neither the call nor the design gave any.
        n: The number of rows in each sample; with several scenarios, an array with each one's.
        scenarios: A data frame with a row for each scenario: `n`, and the grid's names.

    Examples:
        >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
        >>> study.estimates["ipw"].shape, round(float(study.truth["ipw"]), 2)
        ((100,), 1.0)
    """

    estimates: dict[_Name, np.ndarray]
    status: dict[_Name, np.ndarray]
    std_errors: dict[_Name, np.ndarray] | None
    intervals: dict[_Name, np.ndarray] | None
    truth: "dict[_Name, ArrayLike] | None"
    n: int | np.ndarray
    _terms: dict[_Name, Replications] = field(default_factory=dict, kw_only=True)
    _inference: str = field(default="none", kw_only=True)
    _parts: "list[tuple[dict[str, object], Simulation[_Name]]]" = field(
        default_factory=list, kw_only=True
    )

    @property
    def scenarios(self) -> "pd.DataFrame":
        """A data frame with a row for each scenario: `n`, and the grid's names."""
        import pandas as pd

        return pd.DataFrame([labels for labels, _ in self._parts] or [{"n": self.n}])

    def _by_scenario(self, frames: list["pd.DataFrame"]) -> "pd.DataFrame":
        """Join the scenarios' frames, behind the columns that tell them apart."""
        import pandas as pd

        frame = pd.concat(frames, ignore_index=True).drop(columns="n", errors="ignore")
        rows = np.repeat(np.arange(len(frames)), [len(one) for one in frames])
        labels = self.scenarios.iloc[rows].reset_index(drop=True)
        labels.columns = [f"design_{name}" if name in frame else name for name in labels]
        return pd.concat([labels, frame], axis=1)

    def to_frame(self) -> "pd.DataFrame":
        """List every term of every replication, as `tidy()` would for its sample.

        Returns:
            A data frame with the columns `n`, `estimator`, `inference`, `term`, `at` (the time or
                the level), `rep` (from 0), `estimate`, `std_error`, `conf_low`, `conf_high`,
                `status` and `truth`, which is known for the effect alone. Several arms add `arm`,
                and a grid its names, after `n`.
                A term that a replication lacks is NaN, and its `Status` code says why.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.to_frame().groupby("term", sort=False).estimate.size().to_dict()
            {'effect': 100, 'mean1': 100, 'mean0': 100}
        """
        import pandas as pd

        if self._parts:
            return self._by_scenario([part.to_frame() for _, part in self._parts])
        parts = []
        for name in self.estimates:
            if name in self._terms:
                terms = self._terms[name].labelled(
                    np.nan if self.truth is None else self.truth[name]
                )
            else:
                terms = self._of_function(name)
            for labels, fields in terms:
                which = {"n": self.n, "estimator": [name] * len(fields["value"])}
                parts.append(
                    pd.DataFrame(long_rows(which | {"inference": self._inference} | labels, fields))
                )
        frame = pd.concat(parts, ignore_index=True)
        if "arm" in frame:
            frame.insert(5, "arm", frame.pop("arm").fillna(1).astype(int))
        return frame.assign(truth=frame.pop("truth"))

    def _of_function(self, name: _Name) -> Iterator[tuple[dict[str, object], Series]]:
        for index, one in self._entries(name):
            status = self.status[name].reshape(
                len(one["value"]), *(self.status[name].shape[1:] or [1] * len(index))
            )
            one["status"] = np.broadcast_to(status, self.estimates[name].shape).T[index[::-1]]
            term = f"effect{list(index)}" if index else "effect"
            yield {"term": term, "at": np.nan, "truth": one.get("truth", np.nan)}, one

    def table(self, baseline: Hashable = None) -> "pd.DataFrame":
        """Summarise each estimator's performance, with Monte Carlo errors.

        Args:
            baseline: The name of the estimator that `relative_mse` divides by; by default the
                first.

        Returns:
            A data frame with the columns `estimator`, `reps` (the replications used), `failed`
                (those left out), `mean` and `sd`. The truth adds `bias`, `mse` and `relative_mse`.
                Inference adds `mean_std_error`, `underestimated` (the share of errors below `sd`)
                and, with the truth, `coverage`. Each measure has its Monte Carlo standard error in
                `<measure>_se`. With scenarios, `n` and the grid's names come first.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.table()[["estimator", "reps", "mse"]].round(2)
              estimator  reps   mse
            0       ipw   100  0.03
        """
        import pandas as pd

        if self._parts:
            return self._by_scenario([part.table(baseline) for _, part in self._parts])
        series: dict[Hashable, Series] = {
            f"{name}{list(index)}" if index else name: one
            for name in self.estimates
            for index, one in self._entries(name)
        }
        if baseline is not None and baseline not in series:
            raise InputError(f"No estimator is named {baseline!r}.{suggest(baseline, series)}")
        base = series[next(iter(series)) if baseline is None else baseline]
        rows = []
        for name, one in series.items():
            failed = int(np.isnan(one["value"]).sum())
            row: dict[str, object] = {
                "estimator": name,
                "reps": len(one["value"]) - failed,
                "failed": failed,
            }
            for measure, (value, error) in _measures(one, base).items():
                row |= {measure: value, f"{measure}_se": error}
            rows.append(row)
        return pd.DataFrame(rows)

    def plot(self, measure: str = "mse", ax: "Axes | None" = None) -> "Axes":
        """Draw one measure with its 95% Monte Carlo interval, which needs the extra `plot`.

        Args:
            measure: A measure of `table()`, such as `"mse"`, `"bias"` or `"coverage"`.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The matplotlib axes.

        Examples:
            >>> study = ps.simulate(ps.designs.Pohlmeier(), {"ipw": ps.Estimator()}, 200, 100)
            >>> study.plot("bias").figure.savefig("bias.pdf")
        """
        from jaxps.plotting import forest

        table = self.table()
        check_choice("measure", measure, [c for c in table if f"{c}_se" in table])
        value, margin = table[measure], 1.96 * table[f"{measure}_se"]
        title = f"{measure.replace('_', ' ')}, with 95% Monte Carlo interval"
        names = table["estimator"]
        if self._parts:
            settings = table.iloc[:, : self.scenarios.shape[1]].to_dict("records")
            names = [f"{in_words(one)}: {name}" for one, name in zip(settings, names, strict=True)]
        return forest(names, value, value - margin, value + margin, title, None, ax)

    def _entries(self, name: _Name) -> Iterator[tuple[tuple[int, ...], Series]]:
        """Yield the replications of each number in an estimator's answer."""
        estimates = self.estimates[name]
        for index in np.ndindex(estimates.shape[1:]):
            one = {"value": estimates[:, *index].astype(float)}
            one["value"][~np.isfinite(one["value"])] = np.nan
            if self.truth is not None:
                one["truth"] = np.broadcast_to(self.truth[name], estimates.shape[1:])[index]
            if self.std_errors is not None and self.intervals is not None:
                one["std_error"] = self.std_errors[name][:, *index]
                one["low"], one["high"] = self.intervals[name][:, *index].T
            yield index, one

    def __repr__(self) -> str:
        return self.table().to_string(index=False, float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table().to_html(index=False, float_format="{:.4g}".format)


def stacked(parts: list[Simulation[_Name]], scenarios: list[Scenario]) -> Simulation[_Name]:
    """Return the study whose scenarios are these simulations."""

    def stack(name: str) -> Any:
        found = [getattr(part, name) for part in parts]
        return found[0] and {key: _stack([one[key] for one in found]) for key in found[0]}

    labels = [{name: label(value) for name, value in one.items()} for one in scenarios]
    fields = map(stack, ("estimates", "status", "std_errors", "intervals", "truth"))
    sizes = np.array([part.n for part in parts])
    return Simulation(*fields, n=sizes, _parts=list(zip(labels, parts, strict=True)))  # type: ignore[misc]


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    """A function's answer may have another length in each scenario, and is then an object."""
    if len({np.shape(one) for one in arrays}) == 1:
        return np.stack(arrays)
    return np.fromiter(arrays, object)


def _mean(values: np.ndarray) -> WithError:
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _measures(one: Series, base: Series) -> dict[str, WithError]:
    good = ~np.isnan(one["value"])
    values = one["value"][good]
    mean = _mean(values)
    variance, error = _mean((values - mean[0]) ** 2 * len(values) / max(len(values) - 1, 1))
    sd = np.sqrt(variance), error / (2 * np.sqrt(variance)) if variance > 0 else error
    measures = {"mean": mean}
    if "truth" in one:
        squares, base_squares = ((s["value"] - s["truth"]) ** 2 for s in (one, base))
        measures["bias"] = float(mean[0] - one["truth"]), mean[1]
    measures["sd"] = sd
    if "truth" in one:
        measures["mse"] = _mean(squares)
        measures["relative_mse"] = _ratio(squares, base_squares)
    if "std_error" in one:
        if "truth" in one:
            covers = (one["low"] <= one["truth"]) & (one["truth"] <= one["high"])
            # Where the truth is not known, neither is the coverage.
            measures["coverage"] = _mean(covers[good] + 0.0 * one["truth"])
        errors = one["std_error"][good]
        measures["mean_std_error"] = _mean(errors)
        share, error = _mean(1.0 * (errors < sd[0]))
        # The threshold is itself estimated, which often matters more than the binomial error.
        swing = _mean(1.0 * (np.abs(errors - sd[0]) < sd[1]))[0] / 2
        measures["underestimated"] = share, np.hypot(error, swing)
    return measures


def _ratio(top: np.ndarray, bottom: np.ndarray) -> WithError:
    """A ratio of means over the replications where both exist, with its delta-method error."""
    both = ~np.isnan(top + bottom)
    if not both.any() or not bottom[both].any():
        return np.nan, np.nan
    top, bottom = top[both], bottom[both]
    ratio = top.mean() / bottom.mean()
    return ratio, _mean(top - ratio * bottom)[1] / bottom.mean()
