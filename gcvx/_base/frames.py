"""Data frames and series of any library, read through narwhals."""

from typing import Any

import jax
import numpy as np

_PLAIN = (np.ndarray, np.generic, jax.Array, list, tuple, str, int, float, type(None))


def _wrapped(value: Any) -> tuple[Any, list[Any]] | None:
    """As a frame of narwhals, with the labels of its columns. A series is one column."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw  # which arrays need not wait for
    from narwhals.exceptions import DuplicateError

    try:
        frame = nw.from_native(value, allow_series=True, pass_through=True)
    except DuplicateError:  # which only pandas allows
        return nw.from_native(value.set_axis(range(value.shape[1]), axis=1)), list(value.columns)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("The frame is lazy. Pass it once it is computed, as by `collect()`.")
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    return (frame, frame.columns) if isinstance(frame, nw.DataFrame) else None


def column_labels(value: Any) -> list[Any] | None:
    """Of a frame, or of an array that carries them for messages."""
    if len(getattr(value, "shape", ())) == 2 and (found := _wrapped(value)):
        return found[1]
    return getattr(value, "columns", None) if isinstance(value, np.ndarray) else None


def to_numpy(value: Any, name: str) -> Any:
    """A frame or a series as an array, with NaN for nulls. Anything else is left as it is."""
    if (frame := of_numbers(value, name)) is None:
        return value
    array = frame.to_numpy()
    if array.dtype == object:  # pandas' own null, which only a column converts
        array = np.column_stack([column.to_numpy() for column in frame.iter_columns()])
    return array if len(getattr(value, "shape", ())) == 2 else array[:, 0]


def of_numbers(value: Any, name: str) -> Any:
    """A frame of narwhals whose columns NumPy reads as numbers, or None if `value` is no frame."""
    if (found := _wrapped(value)) is None:
        return None
    import narwhals.stable.v2 as nw

    frame, labels = found
    dtypes = frame.schema.dtypes()
    is_mask = all(dtype == nw.Boolean for dtype in dtypes)
    for j, (label, dtype) in enumerate(zip(labels, dtypes, strict=True)):
        if dtype.is_float() or dtype.is_integer():
            continue
        column = frame[:, j]
        if is_mask and not column.null_count():
            continue
        if dtype == nw.Unknown and column.to_numpy().dtype.kind in "fc":
            continue
        # A cast would read dates as counts of nanoseconds, and some text as numbers.
        is_number = not (dtype.is_temporal() or dtype in (nw.String, nw.Binary))
        try:
            column = column.fill_null(np.nan) if dtype == nw.Object else column
            cast = column.cast(nw.Float64) if is_number else None
        except Exception:  # each library has its own
            cast = None
        if cast is None:
            raise TypeError(
                f"Column {label!r} of `{name}` holds {dtype.base_type()}, not numbers. Drop it, or "
                "convert it to the numbers that you mean."
            )
        frame = frame.with_columns(cast)
    return frame
