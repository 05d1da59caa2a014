"""A hash of the source code, which goes in the name of every cached function."""

import hashlib
import re
from pathlib import Path


def source_hash(package: Path) -> str:
    """A hash of all compiled code, and of every module whose functions or constants it may use.

    Numba itself notices only a change in the file that defines the function.
    """
    sources = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path.read_bytes()
        for path in sorted(package.rglob("*.py"))
    }
    decorators = rb"@(compiled|inner|no_allocation|inlined|cached_separately)"
    pending = [name for name in sources if ".jit." in name or re.search(decorators, sources[name])]
    reached = set(pending)
    while pending:
        imports = re.findall(rb"(?m)^from (\S+) import (\([^)]*|.*)", sources[pending.pop()])
        for origin, names in imports:
            modules = [b"", *(b"." + name for name in re.findall(rb"\w+", names))]
            found = {(origin + each).decode() for each in modules} & sources.keys() - reached
            reached |= found
            pending += found
    return hashlib.sha256(b"".join(sources[name] for name in sorted(reached))).hexdigest()[:8]
