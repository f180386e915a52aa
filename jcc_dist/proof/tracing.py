"""Running a user's NumPy function on boxes of states instead of points.

The function gets a batch of one row, of dtype object, whose entries are intervals. Slices, `@`,
`np.c_` and the like then work as they are. Whatever would need a plain number raises.
"""

import functools
import traceback
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.proof import intervals
from jcc_dist.proof.intervals import Interval, NoIntervalForm, Truth, interval

_ALLOCATORS = ("zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like")
_CONVERTERS = ("array", "asarray", "ascontiguousarray")


class IntervalArray(np.ndarray):
    """Entries are intervals or plain numbers. It keeps NumPy from reading a condition as a bool."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out, arguments = options.pop("out", None), [_plain(a) for a in inputs]
        dtypes = (*_KEPT, np.dtype(bool)) if ufunc.__name__.startswith("logical") else _KEPT
        if options.pop("where", True) is not True or options.pop("dtype", None) not in dtypes:
            raise NoIntervalForm(f"np.{ufunc.__name__} with where= or dtype=")

        def entry(*values: Any) -> Any:
            if any(isinstance(value, Interval) for value in values):
                return intervals.apply(ufunc.__name__, *values)
            return ufunc(*values)

        each = ufunc if ufunc.signature else np.frompyfunc(entry, ufunc.nin, 1)
        if method == "reduce" and options.get("axis", 0) is None:
            arguments, options = [arguments[0].ravel()], {}
        result = _wrapped(getattr(each, method)(*arguments, **options))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        if function is np.where and len(arguments) == 3:
            return _wrapped(np.frompyfunc(intervals.where, 3, 1)(*map(_plain, arguments)))
        if function is np.interp and len(arguments) == 3 and not options:
            knots, values = (np.asarray(a, float) for a in arguments[1:])
            each = np.frompyfunc(lambda a: intervals.interpolate(interval(a), knots, values), 1, 1)
            return _wrapped(each(_plain(arguments[0])))
        try:
            return _wrapped(super().__array_function__(function, kinds, arguments, options))
        except (TypeError, ValueError) as error:
            raise NoIntervalForm(f"np.{function.__name__}") from error

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, IntervalArray):
            raise NoIntervalForm("a selection of rows by a condition")
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not isinstance(key, IntervalArray):
            super().__setitem__(key, value)
        elif np.ndim(value) == 0 and all(isinstance(interval(k), Truth) for k in key.flat):
            mask = key.reshape(key.shape + (1,) * (self.ndim - key.ndim))
            super().__setitem__(..., np.where(mask, value, self))
        else:
            raise NoIntervalForm("an assignment to rows that the state selects")

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) == bool:
            return self != 0
        if np.dtype(dtype) in _KEPT:
            return self + 0.0
        if np.dtype(dtype).kind == "i" and all(isinstance(a, Truth) for a in self.flat):
            return self + 0.0
        raise NoIntervalForm(f"a conversion of the state to {np.dtype(dtype)}")


_KEPT = (None, np.dtype(float), np.dtype(object))


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, IntervalArray) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(IntervalArray) if objects else value


def _row(entries: Sequence[Any]) -> IntervalArray:
    row = np.empty((1, len(entries)), object)
    row[0] = entries
    return row.view(IntervalArray)


def trace(function: Callable[..., Any], box: Sequence[Interval], *others: Any) -> list[Interval]:
    """Enclose each entry of function(x, *others) for x in the box. Arrays in `others` are one row.

    Raises NoIntervalForm if the function cannot run on intervals.
    """
    failure = None
    for lifted in (False, True):
        rest = [
            (_row(a[0].tolist()) if lifted else a.copy()) if isinstance(a, np.ndarray) else a
            for a in others
        ]
        try:
            with np.errstate(all="ignore"):
                result = (_with_interval_arrays(function) if lifted else function)(_row(box), *rest)
                return [interval(entry) for entry in np.asarray(result, object).flat]
        except MemoryError:
            raise
        except Exception as error:
            failure = error
    assert failure is not None
    raise NoIntervalForm(_operation(failure)) from failure


def _operation(error: BaseException) -> str:
    """What failed, and in which line of the user's file."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, NoIntervalForm):
        cause = cause.__cause__ or cause.__context__
    what = str(cause) if cause else f"an operation that raised {type(error).__name__}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    return f"{what}, in `{frames[0].line}`" if frames and frames[0].line else what


class _NumPy:
    """NumPy, but that a new array of floats can hold intervals: `out = np.zeros((len(x), 2))`."""

    def __getattr__(self, name: str) -> Any:
        function = getattr(np, name)
        if name not in _ALLOCATORS + _CONVERTERS:
            return function

        def make(*arguments: Any, **options: Any) -> Any:
            if name in _CONVERTERS:
                source = np.array(arguments[0], object)
                dtype = options.get("dtype", arguments[1] if len(arguments) > 1 else None)
                if dtype in (None, float, np.float64) and _has_intervals(source):
                    shared = name != "array" and isinstance(arguments[0], IntervalArray)
                    return arguments[0] if shared else _wrapped(source)
                return function(*arguments, **options)
            made = function(*arguments, **options)
            return _wrapped(made.astype(object)) if made.dtype == float else made

        return make


def _has_intervals(array: Array) -> bool:
    return any(isinstance(entry, Interval) for entry in array.flat)


def _with_interval_arrays(method: Any) -> Callable[..., Any]:
    """A copy of a function, and of those in its file, that sees `_NumPy`. The original stays."""
    function = getattr(method, "__func__", method)
    if not isinstance(function, types.FunctionType):
        return method
    names: dict[str, Any] = {}

    def copied(f: Any) -> Any:
        if not isinstance(f, types.FunctionType) or f.__globals__ is not function.__globals__:
            return _NumPy() if f is np else f
        copy = types.FunctionType(f.__code__, names, f.__name__, f.__defaults__, f.__closure__)
        copy.__kwdefaults__ = f.__kwdefaults__
        return copy

    names |= {name: copied(value) for name, value in function.__globals__.items()}
    bound = [method.__self__] if hasattr(method, "__self__") else []
    return functools.partial(copied(function), *bound)
