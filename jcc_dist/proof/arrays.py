"""The array that a user's function gets in a trace. It has a real dtype, and NumPy's rules for it.

It is no subclass of ndarray, so NumPy cannot compute on its entries unseen: every operation comes
here, or goes to `FUNCTIONS`. An operation on constants alone is left to NumPy itself.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jcc_dist.numeric import Array
from jcc_dist.proof import quantities
from jcc_dist.proof.intervals import NoIntervalForm
from jcc_dist.proof.quantities import BOOL, FLOAT, Quantity

# NumPy's functions in their traced form, which functions.py supplies. Those that can make a view,
# or write to an argument, are used on constants too. A ufunc's methods are there by their names.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
SHARING_FUNCTIONS: dict[Any, Callable[..., Any]] = {}

# Methods that take the same arguments as NumPy's function of their name.
_METHODS = (
    *("sum", "prod", "mean", "var", "std", "max", "min", "any", "all", "cumsum", "cumprod"),
    *("argmax", "argmin", "argsort", "clip", "dot", "round", "conj", "conjugate", "nonzero"),
    *("take", "repeat", "choose", "trace", "searchsorted"),
)
_REARRANGING = ("reshape", "ravel", "flatten", "transpose", "swapaxes", "squeeze", "copy")


class Traced:
    """An array whose entries are quantities or plain numbers. Views share their entries."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, entries: Any, dtype: Any) -> None:
        self.entries: Array = np.asarray(entries, object)
        self.dtype = np.dtype(dtype)
        self.is_scalar = not isinstance(entries, np.ndarray | list)  # then `+=` makes a new one

    @property
    def is_constant(self) -> bool:
        """Whether no entry depends on the state or the noise."""
        return not any(isinstance(entry, Quantity) for entry in self.entries.flat)

    @property
    def flat(self) -> "Traced":
        """As ndarray.flat, for reading."""
        entries = self.entries.flatten()
        entries.setflags(write=False)
        return Traced(entries, self.dtype)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.entries, name)
        if name == "itemsize":
            return self.dtype.itemsize
        if name in ("T", "mT"):
            return Traced(getattr(self.entries, name), self.dtype)
        if name in _REARRANGING:
            method = getattr(self.entries, name)
            return lambda *a, **k: Traced(method(*map_arrays(decided, a), **k), self.dtype)
        if name in ("real", "imag"):
            return getattr(np, name)(self)
        # On an array of objects, np.sin calls each entry's method of that name.
        if name in _METHODS or (isinstance(vars(np).get(name), np.ufunc) and not self.ndim):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"a traced array has no attribute {name}")

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return result_of(self.entries[map_arrays(decided, key)], self.dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        owner = self.entries if self.entries.base is None else self.entries.base
        if not owner.flags.writeable:
            raise NoIntervalForm("a change to an array of which NumPy has made a view")
        value = traced(value, self.dtype)
        # The hull of the old and the new entry needs no cases, but an empty array has no old one.
        is_filled = not any(entry is quantities.UNFILLED for entry in self.entries.flat)
        if isinstance(key, Traced) and key.dtype == BOOL and not value.ndim and is_filled:
            mask = key.reshape(key.shape + (1,) * (self.ndim - key.ndim))
            self.entries[...] = where(mask, value, self).entries
        else:
            self.entries[map_arrays(decided, key)] = value.entries[()]

    def __copy__(self) -> "Traced":
        return Traced(self.entries.copy("K"), self.dtype)

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self.__copy__()

    def __bool__(self) -> bool:
        return bool(decided(self.astype(bool)))

    def __float__(self) -> float:
        return float(decided(self).item())

    def __int__(self) -> int:
        return int(decided(self.astype(int)).item())

    def __index__(self) -> int:
        if self.ndim or self.dtype.kind not in "iu":
            raise TypeError("only a single integer is an index")
        return int(self)

    def __format__(self, specification: str) -> str:
        return "<traced>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For code that cannot be traced. Floats become objects that each compute as a float."""
        if self.dtype == FLOAT and not self.is_constant and dtype in (None, object):
            plain = np.empty(self.shape, object)
            for index in np.ndindex(self.shape):
                plain[index] = Traced(quantities.quantity(self.entries[index]), FLOAT)
        else:
            plain = decided(self).astype(self.dtype if dtype is None else dtype)
        plain.flags.writeable = bool(copy)  # a change would not reach this array
        return plain

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call(function, *arguments, **options)

    def astype(self, dtype: Any, order: str = "K", *, copy: bool = True) -> "Traced":
        """As ndarray.astype."""
        target = np.dtype(dtype)
        if target == self.dtype:
            return self.__copy__() if copy else self
        convert = functools.partial(quantities.cast, source=self.dtype, target=target)
        return Traced(each(convert, self), target)

    def fill(self, value: Any) -> None:
        """As ndarray.fill."""
        self[...] = value

    def view(self) -> "Traced":
        """As ndarray.view, with the same dtype."""
        return Traced(self.entries.view(), self.dtype)

    def sort(self, axis: int = -1) -> None:
        """As ndarray.sort."""
        self[...] = np.sort(self, axis)

    def item(self, *index: Any) -> Any:
        """As ndarray.item. It needs plain values, since Python's numbers have other rules."""
        return decided(self).item(*index)

    def tolist(self) -> Any:
        """As ndarray.tolist, for an array that has plain values."""
        return decided(self).tolist()


def map_arrays(function: Callable[[Traced], Any], value: Any) -> Any:
    """Replace the traced arrays in nested lists, tuples and dictionaries."""
    if isinstance(value, Traced):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_arrays(function, part) for part in value)
    if type(value) is dict:
        return {key: map_arrays(function, part) for key, part in value.items()}
    return value


def arrays_in(value: Any) -> list[Traced]:
    """The traced arrays in nested lists, tuples and dictionaries."""
    found: list[Traced] = []
    map_arrays(found.append, value)
    return found


def sample(value: Any) -> Any:
    """The value with ones for its traced arrays, on which NumPy shows a result's type and shape."""
    return map_arrays(lambda array: np.ones(array.shape, array.dtype)[()], value)


def decided(array: Traced) -> Array:
    """The plain values of an array in the present case."""
    plain = np.empty_like(array.entries, array.dtype)
    plain.flat[:] = [quantities.decide(entry, array.dtype) for entry in array.entries.flat]
    return plain


def each(function: Callable[..., Any], *arrays: Traced) -> Any:
    """The entries that a function of single entries gives, with broadcasting."""
    return np.frompyfunc(function, len(arrays), 1)(*(array.entries for array in arrays))


def result_of(entries: Any, dtype: np.dtype) -> Any:
    """An operation's result. As in NumPy, a single constant is a scalar."""
    if isinstance(entries, np.ndarray | Quantity):
        return Traced(entries, dtype)
    return dtype.type(entries)


def traced(value: Any, dtype: Any = None) -> Traced:
    """As np.asarray. The result shares the entries only of a traced array."""
    if isinstance(value, Traced):
        return value if dtype is None else value.astype(dtype, copy=False)
    if isinstance(value, list | tuple) and arrays_in(value):
        parts = [traced(part) for part in value]
        dtype = np.result_type(*(part.dtype for part in parts)) if dtype is None else dtype
        return Traced(np.stack([traced(part, dtype).entries for part in parts]), dtype)
    plain = np.asarray(value)
    if plain.dtype == object and plain.size:  # it has been through `Traced.__array__`
        return traced(traced(plain.tolist(), FLOAT), dtype)
    plain = plain if dtype is None else np.asarray(value, dtype)
    return Traced(plain.astype(object), plain.dtype)


def adopted(value: Any) -> Any:
    """A new result of NumPy's, made able to hold quantities."""
    if type(value) in (list, tuple):
        return type(value)(map(adopted, value))
    if type(value) is not np.ndarray or value.dtype.kind not in "biufcO":
        return value
    if value.dtype == object and not any(isinstance(entry, Traced) for entry in value.flat):
        return value
    return traced(value)


def where(condition: Any, a: Any, b: Any) -> Traced:
    """As np.where."""
    dtype = np.where(True, *map(_sample_operand, (a, b))).dtype
    choose = functools.partial(quantities.choose, dtype)
    return Traced(each(choose, traced(condition, BOOL), traced(a, dtype), traced(b, dtype)), dtype)


def _is_weak(value: Any) -> bool:
    """Whether it is a Python number, which takes the precision of the array that it meets."""
    return type(value) in (int, float, complex)


def _sample_operand(value: Any) -> Any:
    return value if _is_weak(value) else np.ones((), traced(value).dtype)


def call(function: Any, *arguments: Any, **options: Any) -> Any:
    """Call one of NumPy's functions on arguments of which some are traced."""
    if (out := options.pop("out", None)) is not None:
        return _store(call(function, *arguments, **options), out)
    if function in SHARING_FUNCTIONS:
        return SHARING_FUNCTIONS[function](*arguments, **options)
    arrays = arrays_in((arguments, options))
    if all(array.is_constant for array in arrays):
        return untraced(function, arguments, options)
    try:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*arguments, **options)
        return untraced(function, arguments, options)
    except (TypeError, ValueError, AttributeError) as error:
        raise NoIntervalForm(f"np.{function.__name__}") from error


def untraced(function: Any, arguments: Any, options: Any) -> Any:
    """Leave a function to NumPy, on copies that cannot be changed."""
    copies: list[tuple[Traced, Array]] = []

    def plain(array: Traced) -> Array:
        copies.append((array, np.asarray(array)))
        return copies[-1][1]

    result = function(*map_arrays(plain, arguments), **map_arrays(plain, options))
    parts = result if isinstance(result, list | tuple) else [result]
    sources = [*(a for a in arguments if isinstance(a, np.ndarray)), *(c for _, c in copies)]
    if not any(shares_memory(part, sources) for part in parts):
        return adopted(result)
    for array, _ in copies:  # the view would not follow a later change
        (array.entries if array.entries.base is None else array.entries.base).setflags(write=False)
    return result


def shares_memory(value: Any, others: Any) -> bool:
    """Whether a value is an ndarray that may be a view of one of the others."""
    arrays = (other for other in others if isinstance(other, np.ndarray))
    return isinstance(value, np.ndarray) and any(np.may_share_memory(value, a) for a in arrays)


def _store(result: Any, out: Any, mask: Any = True, casting: Any = "same_kind") -> Any:
    """Write a result to the array that `out=` names."""
    result = traced(result)
    if not np.can_cast(result.dtype, out.dtype, casting):
        raise NoIntervalForm(f"a result of type {result.dtype} in an array of {out.dtype}")
    if mask is not True:
        result = where(mask, traced(result, traced(out).dtype), out)
    if isinstance(out, Traced):
        out[...] = result
    else:
        out[...] = np.asarray(result, out.dtype)
    return out


def call_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Call a ufunc, or a method of it such as `reduce`, on operands of which some are traced."""
    if method == "__call__" and len(inputs) > ufunc.nin:
        return call_ufunc(ufunc, method, *inputs[: ufunc.nin], out=inputs[ufunc.nin :], **options)
    out = options.pop("out", None)
    if method == "at" or (out is not None and ufunc.nout > 1):
        raise NoIntervalForm(f"np.{ufunc.__name__} to change an array in place")
    if out is not None:
        mask = options.pop("where", True) if method == "__call__" else True
        casting = options.get("casting", "same_kind")
        result = call_ufunc(ufunc, method, *inputs, **options)
        return _store(result, out[0] if isinstance(out, tuple) else out, mask, casting)
    inputs = tuple(map(adopted_objects, inputs))
    if all(array.is_constant for array in arrays_in((inputs, options))):
        return untraced(getattr(ufunc, method), inputs, options)
    if method == "__call__" and ufunc in FUNCTIONS:
        return FUNCTIONS[ufunc](*inputs, **options)
    if method in FUNCTIONS:
        return FUNCTIONS[method](ufunc, *inputs, **options)
    if method != "__call__" or ufunc.signature or ufunc.nout > 1:
        raise NoIntervalForm(f"np.{ufunc.__name__}.{method}".removesuffix(".__call__"))
    return _elementwise(ufunc, *inputs, **options)


def adopted_objects(value: Any) -> Any:
    """An array of objects, which untraced code has made of a traced array, as a traced one."""
    return adopted(value) if type(value) is np.ndarray and value.dtype == object else value


def _elementwise(
    ufunc: np.ufunc, *inputs: Any, dtype: Any = None, casting: Any = "same_kind", **others: Any
) -> Any:
    others.pop("order", None)  # a layout in memory
    if others:
        raise NoIntervalForm(f"np.{ufunc.__name__} with {next(iter(others))}=")
    operands = [value if _is_weak(value) else traced(value) for value in inputs]
    given = [type(a) if _is_weak(a) else a.dtype for a in operands]
    signature = (*[None] * ufunc.nin, None if dtype is None else np.dtype(dtype))
    dtypes = ufunc.resolve_dtypes((*given, None), signature=signature, casting=casting)
    entry = functools.partial(quantities.apply, ufunc, dtypes)
    return result_of(each(entry, *map(traced, operands, dtypes)), dtypes[-1])


def _power(base: Any, exponent: Any, **options: Any) -> Any:
    """NumPy's ** takes short cuts for some exponents, which differ in type or in a zero's sign."""
    if isinstance(base, Traced) and _is_weak(exponent):
        if type(exponent) is int and exponent == 2:
            return np.square(base, **options)
        if exponent == 0.5 and base.dtype.kind == "f":
            return np.sqrt(base, **options)
    return np.power(base, exponent, **options)


def _operator(name: str, ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Traced, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        known = (Traced, np.ndarray, list, tuple)
        if all(type(other) in known or np.isscalar(other) for other in others):
            return ufunc(*operands)
        # A sparse matrix, say, has its own meaning for the operator.
        return adopted(getattr(operator, f"__{name}__")(*map_arrays(np.asarray, operands)))

    return method


def _in_place(ufunc: Any) -> Callable[..., Any]:
    def method(self: Traced, other: Any) -> Any:
        return ufunc(self, other) if self.is_scalar else ufunc(self, other, out=(self,))

    return method


def _define_operators() -> None:
    arithmetic: dict[str, Any] = {
        **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
        **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": _power, "matmul": np.matmul},
        **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
        **{"lshift": np.left_shift, "rshift": np.right_shift},
    }
    others: dict[str, Any] = {
        **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
        **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
        **{"eq": np.equal, "ne": np.not_equal, "divmod": np.divmod},
    }
    for name, ufunc in (arithmetic | others).items():
        setattr(Traced, f"__{name}__", _operator(name, ufunc))
    for name, ufunc in arithmetic.items():
        setattr(Traced, f"__r{name}__", _operator(name, ufunc, reflected=True))
        setattr(Traced, f"__i{name}__", _in_place(ufunc))


_define_operators()
