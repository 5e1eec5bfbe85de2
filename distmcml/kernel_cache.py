"""Numba's cache of compiled kernels, made safe against stale, damaged and unwritable files."""

import hashlib
import inspect
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

try:
    from numba.core.caching import FunctionCache, IndexDataCacheFile
except ImportError:  # a `KernelCache` then cannot be made
    FunctionCache = IndexDataCacheFile = object

_IMPORT = re.compile(r"^from (distmcml[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Their overloads look like plain functions, and the options of compilation are in the last two.
_ALWAYS = "intrinsics.py", "models/lanes.py", "compiled.py", "kernel_helpers.py"
_PACKAGE = Path(__file__).parent
_SEAL = b"crc32"
# What its private classes raise, in a release that has changed them.
CHANGED_NUMBA = AttributeError, TypeError


@cache
def _frozen_imports(module: str) -> frozenset[str]:
    """The modules from which `module` takes constants, compiled helpers or named tuples."""
    found = set()
    for origin, names in _IMPORT.findall(
        Path(inspect.getfile(sys.modules[module])).read_text("utf-8")
    ):
        for name in re.findall(r"\w+", names):
            value = getattr(sys.modules.get(origin), name, None)
            if value is None:
                continue
            if inspect.ismodule(value):
                found.add(value.__name__)
            elif hasattr(value, "_fields") or not (
                inspect.isfunction(value) or inspect.isclass(value)
            ):
                found.add(origin)
    return frozenset(found)


def frozen_files(module: str) -> list[Path]:
    """The files whose code or constants can become part of a kernel of `module`.

    Numba itself notices edits to a kernel's own file only.
    """
    seen, waiting = set(), {module}
    while waiting:
        seen |= waiting
        waiting = {other for each in waiting for other in _frozen_imports(each)} - seen
    files = {Path(inspect.getfile(sys.modules[each])) for each in seen}
    return sorted(files | {_PACKAGE / name for name in _ALWAYS})


@cache
def source_key(module: str) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, frozen_files(module)))).hexdigest()[:8]


def _sealed(content: bytes) -> bytes:
    return _SEAL + zlib.crc32(content).to_bytes(4) + content


def _unsealed(content: bytes) -> bytes:
    if content != _sealed(body := content[len(_SEAL) + 4 :]):
        raise ValueError("wrong checksum")
    return body


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files with a checksum, since loading damaged code would crash the process."""

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can fail in any way
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        with self._open_for_write(self._data_path(name)) as stream:
            stream.write(_sealed(self._dump(data)))

    def _load_data(self, name: str) -> Any:
        return pickle.loads(_unsealed(Path(self._data_path(name)).read_bytes()))

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # Two processes that compile at once can give two signatures one file.
        own, data = super().load(key) or (None, None)
        return data if own == key else None


def _is_own(types: Any) -> bool:
    """Whether every named tuple among these Numba types is the package's.

    The cache's key would not notice an edit to another's code, such as a GLMM family's.
    """
    return all(
        _is_own(each.types) and each.instance_class.__module__.startswith("distmcml.")
        for each in types
        if hasattr(each, "instance_class") and hasattr(each, "types")
    )


class KernelCache(FunctionCache):
    """A kernel's cache on disk, whose failures are harmless.

    What cannot be read is compiled again, and what cannot be written is not kept.
    """

    before_loading: Callable[[], object] | None = None

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def is_empty(self) -> bool:
        return not self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self.before_loading:
            self.before_loading()
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        if not _is_own(signature):
            return
        with suppress(OSError, ValueError):
            super().save_overload(signature, data)


def cache_folder() -> str | None:
    """Where the kernels' caches lie, each in a folder of its own; None if none can be written."""
    try:
        return str(Path(KernelCache(_sealed).cache_path).parent)
    except (RuntimeError, *CHANGED_NUMBA):
        return None


def _is_damaged(path: Path) -> bool:
    import pickletools

    try:
        content = path.read_bytes()
        if path.suffix == ".nbc" and (content.startswith(_SEAL) or content[:1] != b"\x80"):
            _unsealed(content)
            return False
        # Numba's own files are pickles, which are walked and not loaded. An index is two of them.
        for _ in range(1 + (path.suffix == ".nbi")):
            *_, (_, _, end) = pickletools.genops(content)
            content = content[(end or 0) + 1 :]
    except (OSError, ValueError):
        return True
    return False


def describe_cache() -> dict[str, Any]:
    """The cache's folder, its kernels and their size, and how many of its files are damaged."""
    folder = cache_folder()
    files = [path for path in Path(folder).rglob("*.nb[ci]") if path.is_file()] if folder else []
    code = [path for path in files if path.suffix == ".nbc"]
    return {
        "folder": folder,
        "kernels": len(code),
        "bytes": sum(path.stat().st_size for path in code),
        "damaged": sum(map(_is_damaged, files)),
    }
