"""`--import`, the only way in which a command runs a user's code."""

import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType

USER_CLASS = re.compile(r"[\w.-]+:[\w.]*\w")  # module:Class
Sources = dict[str, bytes | None]  # each module's code; None if workers must have it installed


def import_modules(targets: tuple[str, ...]) -> Sources:
    """Import these files or modules. Returns what a worker needs to do the same."""
    sources: Sources = {}
    for target in targets:
        try:
            module = _import(target)
        except Exception as error:
            raise ImportError(f"--import {target}: {type(error).__name__}: {error}") from error
        file = Path(getattr(module, "__file__", None) or "")
        source = file.read_bytes() if file.name == f"{module.__name__}.py" else None
        sources[module.__name__] = vars(module)["__source__"] = source
    return sources


def _import(target: str) -> ModuleType:
    path = Path(target).absolute()
    if path.suffix != ".py":
        sys.path.append(str(Path.cwd()))
        return importlib.import_module(target)
    if not path.is_file():
        raise FileNotFoundError("there is no such file.")
    sys.path.append(str(path.parent))  # last, so that its neighbours hide no installed module
    importlib.invalidate_caches()
    found = None if "." in path.stem else importlib.util.find_spec(path.stem)
    if found is None or Path(found.origin or "").resolve() != path.resolve():
        raise ValueError(f"the name {path.stem!r} has a dot, or is another module's. Rename it.")
    return importlib.import_module(path.stem)


def import_on_worker(sources: Sources) -> None:
    """Run the modules' code, since a worker may lack the files or hold earlier versions."""
    for name, source in sources.items():
        if source is None:
            importlib.import_module(name)
        elif getattr(sys.modules.get(name), "__source__", None) != source:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = f"{name}.py"
            exec(compile(source, module.__file__, "exec"), vars(module))
            vars(module)["__source__"] = source


def remedy(name: str) -> str:
    """What to do about the undefined class `name`, which is written "module:Class"."""
    module = name.partition(":")[0]
    if module == "__main__":
        return "Add --import with a file that defines it."
    return f"Add --import {module}" if "." in module else f"Add --import {module}.py"
