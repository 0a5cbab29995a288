"""The data of the workloads."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

LALONDE = ["age", "I(age**2)", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def nels():
    """The NELS-88 extract if JAXPS_REFERENCE_DIR holds it, or else a likeness of its size."""
    path = Path(os.environ.get("JAXPS_REFERENCE_DIR", ".")) / "nels.csv"
    if path.exists():
        return "NELS-88", pd.read_csv(path)
    rng = np.random.default_rng(0)
    math, income = rng.normal(51.5, 9.7, 5671), 12 - np.minimum(rng.poisson(2.5, 5671), 11)
    catholic = 1 * (rng.logistic(size=5671) < -5.6 + 0.02 * math + 0.25 * income)
    later = 2 + 1.7 * catholic + 0.9 * math + 0.3 * income + rng.normal(0, 5.2, 5671)
    columns = {"math12": later, "catholic": catholic, "faminc8": income, "math8": math}
    return "simulated data", pd.DataFrame(columns)


def nels_arrays(frame):
    x = np.column_stack(
        [np.ones(len(frame)), frame.math8, frame.faminc8, frame.math8 * frame.faminc8]
    )
    return x, frame.catholic.to_numpy(float), frame.math12.to_numpy(float)


def lalonde_arrays(frame):
    frame = frame.astype(float)
    x = np.column_stack([np.ones(len(frame)), frame.age, frame.age**2, frame[LALONDE[2:]]])
    return x, frame.treat.to_numpy(), frame.re78.to_numpy()


def synthetic(n, k):
    """A frame and its treatment formula, for a design of k columns with the intercept."""
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.normal(size=n) for j in range(1, k)}
    index = sum(columns.values()) * 0.7 / np.sqrt(k)
    d = (rng.logistic(size=n) < index - 0.5).astype(np.int8)
    formula = "d ~ " + " + ".join(columns)
    return columns | {"d": d, "y": d + index + rng.normal(size=n)}, formula
