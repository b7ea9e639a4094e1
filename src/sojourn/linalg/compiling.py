"""How kernels are compiled, and the array types they share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.int64]
EPSILON = 2.0**-52

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering a sum of non-negative terms is harmless, and lets it vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


class _QuickCache(caching.FunctionCache):
    """Loads machine code without first importing all of Numba's compiler, a fifth of the command's run time."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, TypeError, OSError):  # these are Numba's internals, and may change
            return super().load_overload(signature, context)


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code on disk."""
    compiled = numba.njit(cache=False, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder for the cache is writable
        compiled._cache = _QuickCache(function)
    return cast(_Function, compiled)


def on_first_compilation(notify: Callable[[], None]) -> None:
    """Call `notify` once, if and when a kernel is not found in the cache."""
    pending = [notify]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())
