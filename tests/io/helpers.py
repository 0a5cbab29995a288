"""Reading a file's columns into a data frame."""

import numpy as np
import pandas as pd

from jaxps.io.files import read_table
from jaxps.io.table import Text


def load(path, columns=None, labels=(), **options):
    table = read_table(str(path), **options)
    at = {name: table.names.index(name) for name in columns or filter(None, table.names)}
    raw = table.read(list(at.values()), {at[name] for name in labels})
    plain = {i: np.array(v.cells, object) if isinstance(v, Text) else v for i, v in raw.items()}
    return pd.DataFrame({name: plain[i] for name, i in at.items()})


def read(tmp_path, content, columns=None, labels=(), **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(path, columns, labels, **options)
