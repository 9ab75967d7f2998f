"""A cache of compiled kernels that any number of processes may fill at once, without a lock.

numba's own numbers the variants of a kernel in an index, which it reads and writes unlocked. Two
processes can take one number, and the index then leads to code for other types or another
processor. Here a variant is one file, named after what it is and renamed into place when whole.
"""

import hashlib
import inspect
import itertools
import pickle
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import is_jitted

_DIGEST_BYTES = hashlib.sha256().digest_size
_VERSIONS = (numba.__version__, llvmlite.__version__, np.__version__)

# numba tells its functions of one name apart by a counter, which starts at 1 in every process. So
# kernels from two processes can hold two functions under one symbol, such as the insides of
# `np.sort` and `np.argsort`, and whoever loads both runs the first for both.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


def cached_kernel(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """`numba.njit` with these options, cached in the folder that numba would choose."""
    kernel = numba.njit(**options)(function)
    if is_jitted(kernel):
        kernel._cache = _KernelCache(function, options)
    return kernel


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        super().__init__(function)
        self._function = function
        # Read at once: the file may be edited while this process runs its old text.
        self._source = _digest(Path(inspect.getfile(function)).read_bytes())
        self._options = sorted(options.items())
        self._cache_file = _Variants(Path(self.cache_path), self._impl.filename_base, self._stamp)

    def _stamp(self) -> bytes:
        """Changes with anything that is compiled in, also from other files."""
        return _digest(repr([_VERSIONS, *self._ingredients(set())]).encode())

    def _ingredients(self, seen: set["_KernelCache"]) -> Iterator[object]:
        seen.add(self)
        yield self._source, self._options
        for value in _globals_of(self._function):
            callee = value._cache if is_jitted(value) else None
            if isinstance(callee, _KernelCache) and callee not in seen:
                yield from callee._ingredients(seen)
            else:
                yield _as_constant(value)


class _Variants:
    """Stands in for numba's index and data files. A file is a checksum, then a pickle."""

    def __init__(self, folder: Path, stem: str, stamp: Callable[[], bytes]) -> None:
        self._folder, self._stem, self._stamp = folder, stem, stamp

    def load(self, key: tuple[Any, ...]) -> Any:
        """None if the file is missing, damaged or outdated, so that numba compiles."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if checksum != _digest(self._stamp() + pickled):
            return None
        stored_key, compiled = pickle.loads(pickled)
        return compiled if stored_key == key else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        pickled, path = dumps((key, compiled)), self._path(key)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        # A full disk costs the next run its time, and this one nothing.
        with suppress(OSError):
            try:
                partial.write_bytes(_digest(self._stamp() + pickled) + pickled)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        argument_types, processor = key[:2]
        variant = _digest(repr((argument_types, processor)).encode()).hex()[:16]
        return self._folder / f"{self._stem}.{variant}.nbc"


def _globals_of(function: Callable[..., Any]) -> Iterator[Any]:
    """What the function names outside itself, such as `LIMIT` or `aseg.CSF`."""
    names = sorted(set(_names_in(function.__code__)))
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if not isinstance(value, ModuleType):
            yield value
        elif value is not np:
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _as_constant(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, _digest(value.tobytes())
    if isinstance(value, tuple):
        return [_as_constant(item) for item in value]
    return value if isinstance(value, int | float | complex | str | np.generic) else None


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
