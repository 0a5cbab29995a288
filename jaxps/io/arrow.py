"""Parquet, Feather and Arrow streams."""

import base64
import re
from typing import IO, TYPE_CHECKING

import pandas as pd

from jaxps.errors import require
from jaxps.io.table import Table, Values

if TYPE_CHECKING:
    import pyarrow


def _bands(array: "pyarrow.DictionaryArray") -> pd.Series:
    """The intervals of `pandas.cut`, which Arrow stores as their two ends."""
    levels = [" to ".join(map(str, ends.values())) for ends in array.dictionary.to_pylist()]
    codes = array.indices.fill_null(-1).to_numpy()
    return pd.Series(pd.Categorical.from_codes(codes, levels))


def read_arrow(file: IO[bytes], kind: str) -> Table:
    """Parquet, Feather or an Arrow stream."""
    arrow = require("pyarrow", "io")
    if kind == ".parquet":
        parquet = require("pyarrow.parquet", "io").ParquetFile(file)
        schema, load = parquet.schema_arrow, parquet.read
        # Parquet forgets that numbers were categories, but Arrow leaves a note of it.
        if note := (parquet.metadata.metadata or {}).get(b"ARROW:schema"):
            schema = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(note)))
    elif file.read(6) == b"ARROW1":
        schema = arrow.ipc.open_file(file).schema

        def load(names: list[str]) -> object:
            only = arrow.ipc.IpcReadOptions(included_fields=[*map(schema.names.index, names)])
            return arrow.ipc.open_file(file, options=only).read_all()
    else:
        file.seek(0)
        if kind == ".feather":  # Of the first version.
            whole = require("pyarrow.feather", "io").read_table(file)
        else:
            whole = arrow.ipc.open_stream(file).read_all()
        schema, load = whole.schema, whole.select
    # With gaps, long identifiers would otherwise pass through floats.
    exact = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}

    def read(positions: list[int], labels: set[int]) -> dict[int, Values]:
        columns: dict[int, Values] = {}
        for i in positions:
            name = schema.names[i]
            declared = arrow.types.is_dictionary(schema.types[i])
            if declared and arrow.types.is_struct(schema.types[i].value_type):
                columns[i] = _bands(load([name])[name].combine_chunks())
                continue
            types = exact.get if declared or i in labels else None
            series = load([name])[name].to_pandas(types_mapper=types, date_as_object=False)
            columns[i] = series.astype("category") if declared else series
        return columns

    index = re.compile(r"__index_level_\d+__")
    return Table(["" if index.fullmatch(name) else name.strip() for name in schema.names], read)
