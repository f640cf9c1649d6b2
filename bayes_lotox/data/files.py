"""Any supported file, or a DataFrame, as a Table."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_lotox.data.options import FileOptions
from bayes_lotox.data.table import Table

Source = str | os.PathLike[str] | pd.DataFrame


def load_table(data: Source, options: FileOptions, expected: Sequence[str] = ()) -> Table:
    frame = data if isinstance(data, pd.DataFrame) else pd.read_csv(data, dtype="str", na_filter=False)
    columns = (column for _, column in frame.items())
    if frame is data:
        return replace(Table.of(list(frame), columns, np.arange(len(frame)), "the data"), from_file=False)
    return Table.of(list(frame), columns, np.arange(len(frame)) + 2, str(data))
