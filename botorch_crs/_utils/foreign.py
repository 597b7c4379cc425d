"""Tables and columns of polars and Arrow, as pandas has them. Neither library is imported."""

from typing import Any

import pandas as pd


def as_pandas(value: object) -> Any:
    """A DataFrame for a table, a Series for a column, and anything else as it is.

    Ordered and categorical columns stay so, and whole numbers with blanks keep every digit.
    """
    if isinstance(value, pd.DataFrame):
        return _without_dictionaries(value)
    if isinstance(value, pd.Series):
        return _from_dictionary(value) if _is_dictionary(value.dtype) else value
    library = type(value).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(value)
    return _from_arrow(value) if library == "pyarrow" else value


def _from_polars(value: Any) -> Any:
    kind = type(value).__name__
    if kind == "LazyFrame":
        return _from_polars(value.collect())
    if kind == "DataFrame":
        return pd.DataFrame({column.name: _polars_column(column) for column in value})
    return _polars_column(value) if kind == "Series" else value


def _polars_column(column: Any) -> pd.Series:
    """By way of NumPy or a list, since polars' own `to_pandas` needs pyarrow."""
    dtype = column.dtype
    kind = type(dtype).__name__
    if kind == "Enum":
        cells = pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    elif kind == "Categorical":
        cells = pd.Categorical(column.to_list())
    elif kind == "Datetime" and dtype.time_zone:
        cells = pd.to_datetime(column.to_numpy(), utc=True).tz_convert(dtype.time_zone)
    elif kind in ("Datetime", "Duration") or dtype.is_float():
        cells = column.to_numpy()
    elif column.null_count() and (dtype.is_integer() or kind == "Boolean"):
        cells = pd.array(column.to_list())
    else:
        cells = column.to_list()
    return pd.Series(cells, name=column.name or None)


def _from_arrow(value: Any) -> Any:
    if hasattr(value, "as_py"):
        return value.as_py() if value.is_valid else pd.NA
    if hasattr(value, "read_all"):
        value = value.read_all()
    if not hasattr(value, "to_pandas"):
        return value
    converted = value.to_pandas(integer_object_nulls=True)
    if isinstance(converted, pd.Series):
        return _nullable(converted)
    for position, (_, column) in enumerate(converted.items()):
        converted.isetitem(position, _nullable(column))
    return _without_dictionaries(converted)


def _nullable(column: pd.Series) -> pd.Series:
    """Arrow gives whole numbers and booleans with blanks as objects, with None for a blank."""
    is_number = pd.api.types.infer_dtype(column) in ("integer", "boolean")
    return column.convert_dtypes() if column.dtype == object and is_number else column


def _without_dictionaries(table: pd.DataFrame) -> pd.DataFrame:
    positions = [position for position, dtype in enumerate(table.dtypes) if _is_dictionary(dtype)]
    if positions:
        table = table.copy()
    for position in positions:
        table.isetitem(position, _from_dictionary(table.iloc[:, position]))
    return table


def _is_dictionary(dtype: object) -> bool:
    """Whether a column of pandas is backed by Arrow's kind of Categorical."""
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")


def _from_dictionary(column: pd.Series) -> pd.Series:
    cells = column.array.__arrow_array__().to_pandas()
    return cells.set_axis(column.index).rename(column.name)
