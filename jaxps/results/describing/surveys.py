"""What is said of a survey's design."""

from collections.abc import Iterator

import numpy as np

from jaxps import references as by
from jaxps.inference.replicates import KINDS
from jaxps.references import Sentence, say
from jaxps.render.document import Fact
from jaxps.results.record import Record


def plain(record: Record) -> dict[str, object]:
    """Return the keys that only an analysis with a design or a subset has."""
    problem, found = record.problem, dict[str, object]()
    if problem.strata is not None:
        clusters, strata = problem.survey_size
        used = len(np.unique(np.asarray(problem.cluster)[record.before > 0]))
        found = {"strata": strata, "clusters": clusters, "empty_clusters": clusters - used}
    if problem.replicates is not None:
        scales = problem.replicates.scales
        found = {
            "replicates": len(scales),
            "scale": scales.tolist() if np.ptp(scales) else scales[0],
        }
    design = {"design": found | {"df": float(record.weights.design_df or 0)}} if found else {}
    return design | ({} if problem.request.subset is None else {"subset": problem.request.subset})


def _design(record: Record) -> str:
    design: dict = plain(record)["design"]  # type: ignore[assignment]
    if options := record.problem.request.replicates:
        kind = f"{KINDS[options.scale][1]}, " if isinstance(options.scale, str) else ""
        kind += f"coefficient {options.rho:g}, " if options.rho is not None else ""
        own = isinstance(design["scale"], list)
        scale = "each with its own scale" if own else f"scale {design['scale']:.4g}"
        return f"{design['replicates']:,} replicate weights ({kind}{scale})"
    units = "primary sampling units" if record.problem.request.cluster else "participants"
    strata = f"{design['strata']:,} {'stratum' if design['strata'] == 1 else 'strata'}"
    used = design["clusters"] - design["empty_clusters"]
    left = f", of which {used:,} {units.split()[-1]} are in the analysis"
    return f"{design['clusters']:,} {units} in {strata}{left * bool(design['empty_clusters'])}"


def facts(record: Record) -> Iterator[Fact]:
    problem, request = record.problem, record.problem.request
    if request.subset is not None:
        yield "Subset", f"{request.subset}; {problem.outside:,} rows lie outside it"
    if request.is_survey:
        yield "Design", _design(record)


def domain(record: Record) -> Iterator[Sentence]:
    problem = record.problem
    if problem.request.subset is not None:
        total = problem.input_rows + problem.outside
        yield say(
            f"The analysis was restricted to the {problem.input_rows:,} of {total:,} participants "
            f"with {problem.subset_caption}"
            + ", as a domain of the whole survey"
            * problem.request.is_survey
        )


def errors(record: Record, draws: str) -> Iterator[Sentence]:
    """Say how the errors follow the design, given the number of any draws."""
    if record.problem.replicates is not None:
        yield say(f"Standard errors come from {_design(record)}, each of which repeats every fit")
        return
    yield say(f"The survey has {_design(record)}")
    yield say("They were taken as sampled with replacement")
    if draws:
        text = f"Standard errors come from {draws} draws of the rescaling bootstrap within strata"
        yield say(f"{text}, each of which repeats every fit", by.RAO_WU)
    else:
        yield say("Standard errors are linearised, and allow for every fitted model", by.BINDER)
