"""How this package compiles its loops, and keeps them compiled.

Compiled functions release the GIL and run on thread pools, not on numba's threading layers.
"""

import fcntl
import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core import event
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.imputils import impl_ret_borrowed
from numba.core.runtime import rtsys

from jcc_dist.numeric import digest

F = TypeVar("F", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from jcc_dist\.([\w.]+) import \(?\s*([\w, ]+)", re.MULTILINE)
_njit: Any = numba.njit  # its annotations lack these options
intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave the first argument out
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

# Of the processor that numba compiles for, which NUMBA_CPU_NAME=generic makes another than this.
_CHOSEN = getattr(numba.config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _CHOSEN is None else _CHOSEN
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32


@cache
def source_digest(module: str) -> str:
    """Of a module, and of all that it imports from this package, directly or not."""
    found, waiting = {}, [module.removeprefix("jcc_dist.")]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _source(name)
            waiting += imported
    return digest([repr(found)])


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """Its digest, and the names that it imports, some of which are modules."""
    path = Path(__file__).parent / f"{module.replace('.', '/')}.py"
    text = path.read_text("utf-8") if path.is_file() else ""
    imported = [
        name
        for source, names in _IMPORT.findall(text)
        for name in (source, *(f"{source}.{each.strip()}" for each in names.split(",")))
    ]
    return text and hashlib.sha256(text.encode()).hexdigest(), imported


def compiled(function: F, allocates: bool = True) -> F:
    """Compile a function that Python alone calls, and cache it on disk."""
    # numba files its cache by this name, and would miss a change to a callee in another file,
    # or to the width of a vector, which shapes the arrays that the function is given.
    function.__qualname__ += f"_{source_digest(function.__module__)[:12]}_{VECTOR_BYTES}"
    jitted = _njit(_nrt=allocates, **_OPTIONS)(function)
    with suppress(RuntimeError):  # with no folder to write to, each process compiles for itself
        jitted.enable_caching()
        lock = Path(jitted.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")
        jitted.compile = _in_turn(jitted.compile, lock)
        _load_lightly(jitted._cache)
    return cast(F, jitted)


def compiled_without_allocating(function: F) -> F:
    """With no references to count, a function of a hundred arrays compiles sooner."""
    return compiled(function, allocates=False)


def awaits_compiling(function: Any) -> bool:
    """Whether a `compiled` function can be cached, and is not yet."""
    folder, name = function.stats.cache_path, function.py_func.__qualname__
    return bool(folder) and not any(Path(folder).glob(f"*.{name}-*.nbi"))


class _PartLibrary(JITCodeLibrary):
    """Is only ever linked into others, which optimise it and make its machine code."""

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _PartCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def inlined(function: F) -> F:
    """Compile a part of a compiled function. It may not allocate, and Python may not call it."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    options["pipeline_class"] = _PartCompiler
    jitted = _njit(**options, **_OPTIONS)(function)
    compile_for = jitted.compile
    # numba would compile it again for each constant that it is called with.
    jitted.compile = lambda kinds: compile_for(tuple(map(numba.types.unliteral, kinds)))
    return cast(F, jitted)


@intrinsic
def read_only(_: Any, array: Any) -> Any:
    """`frozen` for compiled code, so that a part is not compiled again for a writable array."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return impl_ret_borrowed(context, builder, array, values[0])

    return array.copy(readonly=True)(array), build


def _in_turn(compile_for: Callable[[Any], Any], lock: Path) -> Callable[[Any], Any]:
    """Of a node's processes one compiles, and the others then find the result in the cache."""

    def locked(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError):
                fcntl.flock(stack.enter_context(lock.open("ab")), fcntl.LOCK_EX)
            return compile_for(signature)

    return locked


def _load_lightly(kept: Any) -> None:
    """Before it loads cached code, numba imports all that it could compile: a quarter of a second.

    Loading needs only its runtime. Hashing text in compiled code would need more.
    """
    load = kept._load_overload

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return load(signature, context)

    kept.load_overload = load_overload


class _Notice(event.Listener):
    """Says once why a first run is slow."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].__module__.startswith("jcc_dist"):
            self.said = True
            logging.getLogger(__name__).info(
                "Compiling for this machine, which takes up to a minute. Later runs skip this."
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
