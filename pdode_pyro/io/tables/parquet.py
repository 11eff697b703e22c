"""Reading a Parquet file into a table."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pdode_pyro.errors import InputError
from pdode_pyro.io import limits
from pdode_pyro.io.tables.categories import Columns
from pdode_pyro.io.tables.header import Wanted, is_untimed
from pdode_pyro.io.tables.table import Table
from pdode_pyro.io.tables.text import file_hash

_CELLS_AT_ONCE = 3_000_000
_UNNAMED_INDEX = "__index_level_0__"  # as pandas saves it


def read_parquet(path: Path, name: str, wanted: Wanted) -> Table:
    """The wanted columns, with their blank rows. Messages count rows from 1."""
    import pyarrow as pa  # type: ignore[import-untyped]
    import pyarrow.parquet as pq  # type: ignore[import-untyped]

    try:
        with pq.ParquetFile(path) as file:
            fields = [f for f in file.schema_arrow if f.name != _UNNAMED_INDEX or pa.types.is_timestamp(f.type)]
            untimed = is_untimed(wanted.names([field.name for field in fields]))
            header = ["timestamp" if untimed and field.name == _UNNAMED_INDEX else field.name for field in fields]
            picked = wanted.pick(name, header)
            columns = Columns(name, header, picked)
            columns.expect(file.metadata.num_rows)
            size = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
            limits.check_bytes(name, size, unpacked=True)
            names = {k: fields[k].name for k in picked}
            for batch in file.iter_batches(_CELLS_AT_ONCE // (len(picked) + 1) + 1, columns=list(names.values())):
                columns.add(len(batch), partial(_values, batch, names))
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet file cannot be read ({error}). Copy or save it again.") from None
    frame, digest = columns.frame(), file_hash(path)
    return Table(name, frame, lambda row: f"row {row + 1}", digest, wanted.settings, ".", (*header,), columns.titles)


def _values(batch: Any, names: dict[int, str], k: int) -> "pd.Series[Any]":
    """Whole numbers stay whole beside a null, and decimals become floats."""
    column = batch.column(names[k])
    kind = str(column.type)
    column = column.cast("float64") if kind.startswith("decimal") else column
    values: pd.Series[Any] = column.to_pandas(integer_object_nulls=True)
    return values
