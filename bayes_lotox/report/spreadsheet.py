"""CSV files in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow
import pyarrow.csv

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def as_text(value: Any) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _column(values: pd.Series) -> Any:
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return pyarrow.array(values, from_pandas=True)
    codes, distinct = pd.factorize(values)
    texts = pyarrow.array([as_text(value) or None for value in distinct], pyarrow.string())
    return texts.take(pyarrow.array(codes, mask=codes < 0))


def write_csv(path: Path, tables: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write one table, or its blocks one after another so that it is never whole in memory."""
    with open(path, "wb") as file:
        for table in [tables] if isinstance(tables, pd.DataFrame) else tables:
            if not file.tell():
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(map(as_text, table.columns))
                file.write(header.getvalue().encode())
            columns = {str(i): _column(values) for i, (_, values) in enumerate(table.items())}
            pyarrow.csv.write_csv(
                pyarrow.table(columns), file, pyarrow.csv.WriteOptions(include_header=False)
            )
