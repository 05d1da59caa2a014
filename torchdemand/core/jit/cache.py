"""The cache of compiled code on disk, which many processes and machines may share.

Numba's own cache numbers a function's files in an index that it updates without a lock, so two
processes can leave one signature pointing at another's code. Here there is no index. Each file is
named by its key, and starts with a checksum of both the key and the code.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, serialize, sigutils
from numba.core.runtime import rtsys

from torchdemand.core.files import write_atomically

_TUPLE: Any = numba.types.BaseTuple
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class DiskCache(caching.FunctionCache):
    """One function's compiled code. A file that is missing, damaged or unreadable is a miss."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._versions = numba.__version__, llvmlite.__version__
        self._source_stamp = self._impl.locator.get_source_stamp()

    def read(self, signature: Any, codegen: Any) -> Any:
        """The saved form of the code for this signature and CPU, or None."""
        path, key = self._path_and_key(signature, codegen)
        with suppress(OSError):
            content = path.read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(key + code).digest():
                return code
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would import its whole compiler here, but cached code needs only the allocator.
        rtsys.initialize(context)
        code = self.read(signature, context.codegen())
        return None if code is None else self._impl.rebuild(context, pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._impl.check_cachable(result):
            path, key = self._path_and_key(signature, result.codegen)
            code = serialize.dumps(self._impl.reduce(result))
            with suppress(OSError):  # on a full or read-only disk, the next process compiles again
                write_atomically(path, hashlib.sha256(key + code).digest() + code)

    def _path_and_key(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        arguments, _ = sigutils.normalize_signature(signature)
        # Numba's key adds the CPU and the function's bytecode.
        details = self._index_key([full_type_name(each) for each in arguments], codegen)
        name = self._impl.filename_base
        key = repr((name, details, self._source_stamp, self._versions)).encode()
        return Path(self.cache_path, f"{name}.{hashlib.sha256(key).hexdigest()[:16]}.nbc"), key


def full_type_name(kind: Any) -> str:
    """The name of a Numba type, with the module and fields that tell named tuples apart."""
    if not isinstance(kind, _TUPLE):
        return str(kind)
    owner, fields = getattr(kind, "instance_class", tuple), getattr(kind, "fields", ())
    return f"{owner.__module__}.{owner.__qualname__}{fields}({','.join(map(full_type_name, kind))})"
