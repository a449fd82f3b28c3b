"""A hash of a model's code and of all the values that the code refers to.

Two models with one signature give the same samples, unless they read something from outside the
program, such as a file. Two with different signatures may or may not.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import io
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from matern_mlmc.support import cache

_PACKAGE = __name__.partition(".")[0]
# These libraries' functions are hashed by name, so that an upgrade casts no doubt on a store.
_LIBRARIES = {"basix", "dolfinx", "mpi4py", "numba", "numpy", "petsc4py", "scipy", "ufl"}
_INERT = io.IOBase, type(threading.Lock()), type(threading.RLock()), types.MemberDescriptorType


@dataclass(frozen=True)
class Signature:
    """The hash of a model's code and data, with what else a store needs to know of it.

    Attributes:
        digest: None if a part of the model cannot be looked into. `obstacle` then names it.
        is_plain: whether it has only this package's objects, numbers and text, and no other code.
        is_revised: whether release 0.1.0 made other meshes or samples of it, of the same problem.
    """

    digest: str | None
    is_plain: bool
    is_revised: bool
    obstacle: str = ""


class Signed:
    """An object of this package that says what it is made of, without its caches.

    The two methods have double underscores, so that they are no part of a public class's interface.
    """

    def __made_of__(self) -> object:
        raise NotImplementedError

    def __is_revised__(self) -> bool:
        return False


class Content(Signed):
    """Data from a file or an array, which the cache and the store know by its hash alone."""

    def __init__(self, digest: str) -> None:
        self._digest = digest

    def __made_of__(self) -> object:
        return self._digest

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._digest}>"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(self._digest)


def signature(model: object) -> Signature:
    walk = _Walk()
    try:
        digest = walk.digest(model)
    except Exception as error:  # as from pickling, which may fail in any way
        return Signature(None, False, walk.is_revised, f"{type(error).__name__}: {error}")
    return Signature(digest, walk.is_plain, walk.is_revised)


class _Walk:
    def __init__(self) -> None:
        self.is_plain, self.is_revised = True, False
        self._seen: dict[int, tuple[object, str]] = {}  # the object is held, to keep its id

    def digest(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            self._seen[id(value)] = value, cache.digest(*self._parts(value))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[object]:
        kind = type(value)
        if isinstance(value, np.generic) or (kind is np.ndarray and not value.dtype.hasobject):
            return [np.asarray(value)]
        if kind in (list, tuple):
            return [*map(self.digest, value)]
        if kind in (set, frozenset):
            return [*sorted(map(self.digest, value))]
        if kind in (dict, types.MappingProxyType):
            return [self.digest(each) for pair in value.items() for each in pair]
        if isinstance(value, Signed):
            self.is_revised |= value.__is_revised__()
            return [self.digest(kind), self.digest(value.__made_of__())]
        if isinstance(value, type):
            return self._of_class(value)
        if kind.__module__.partition(".")[0] == _PACKAGE and hasattr(value, "__dict__"):
            return [self.digest(kind), self.digest(vars(value))]
        self.is_plain = False
        return [*map(self.digest, _contents(value))]

    def _of_class(self, kind: type) -> list[object]:
        self.is_plain &= kind.__module__.partition(".")[0] == _PACKAGE
        if (origin := _origin(kind.__module__)) is not None:
            return [kind.__qualname__, origin]
        members = {
            name: member
            for name, member in vars(kind).items()
            if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType)
        }
        return [self.digest(kind.__bases__), self.digest(members)]


def _contents(value: Any) -> Iterator[object]:
    """Yield what the behaviour of a function, a module or any other object depends on."""
    if isinstance(value, types.FunctionType) and "dispatch" in vars(value):
        yield vars(value).get("registry")  # of `singledispatch`, without its cache
    elif isinstance(value, types.FunctionType):
        yield [_held(cell) for cell in value.__closure__ or ()]
        yield value.__defaults__, value.__kwdefaults__, vars(value)
        if (origin := _origin(value.__globals__.get("__name__"))) is not None:
            yield value.__qualname__, origin
        else:
            yield value.__code__, _referred_to(value.__code__, value.__globals__)
    elif isinstance(value, types.CodeType):
        # The code's docstring and the names of its local variables are left out.
        named = {*dis.hasconst, *dis.hasname}
        yield [
            (x.opname, x.argval if x.opcode in named else x.arg)
            for x in dis.get_instructions(value)
        ]
        yield value.co_exceptiontable
    elif isinstance(value, types.ModuleType):
        yield _origin(value.__name__) or _file_digest(value.__name__)
    elif isinstance(value, types.MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, _INERT):
        yield type(value).__name__
    elif _only_wraps(value):
        yield value.__wrapped__
    else:
        reduce = copyreg.dispatch_table.get(type(value))
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        parts = [recipe] if isinstance(recipe, str) else recipe
        yield [[*part] if isinstance(part, Iterator) else part for part in parts]


def _only_wraps(value: object) -> bool:
    """Return whether it is a static method, or a cached or compiled function, with no own data."""
    is_known = _origin(type(value).__module__) is not None
    return hasattr(value, "__wrapped__") and is_known and not isinstance(value, functools.partial)


def _held(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # it has yet to be assigned
        return None


def _referred_to(code: types.CodeType, namespace: Mapping[str, Any]) -> dict[str, object]:
    """Return the globals that code reads, the members of user modules, and its imports."""
    instructions, pending = list[dis.Instruction](), [code]
    while pending:
        instructions += dis.get_instructions(current := pending.pop())
        pending += [each for each in current.co_consts if isinstance(each, types.CodeType)]

    def named(*operations: str) -> list[str]:
        found = (each.argval for each in instructions if each.opname in operations)
        return sorted({name for name in found if isinstance(name, str)})

    names = named("LOAD_GLOBAL", "LOAD_NAME")
    if {"eval", "exec", "globals"}.intersection(names):  # which may read any global
        names = sorted(name for name in namespace if not name.startswith("__"))
    found = {name: namespace[name] for name in names if name in namespace}
    modules = [each for each in found.values() if isinstance(each, types.ModuleType)]
    for module in modules:  # the list grows as nested modules are found
        for name in named("LOAD_ATTR", "LOAD_CONST") if _origin(module.__name__) is None else ():
            if name in vars(module):
                member = found[f"{module.__name__}.{name}"] = vars(module)[name]
                modules += [member] * (
                    isinstance(member, types.ModuleType) and member not in modules
                )
    for name in named("IMPORT_NAME"):
        is_known = name.partition(".")[0] in {*sys.stdlib_module_names, *_LIBRARIES, _PACKAGE}
        found[f"import {name}"] = is_known or _file_digest(name)
    return found


def _origin(module: str | None) -> str | None:
    """Return a name or hash for an installed module, or None for the user's own code."""
    if (package := (module or "").partition(".")[0]) == _PACKAGE:
        return package  # so that moving a class to another file casts no doubt on a store
    if package in {*sys.stdlib_module_names, *_LIBRARIES}:
        return None if module == "__main__" else module
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    installed = file.startswith(sysconfig.get_path("purelib")) or "site-packages" in file
    return _file_digest(module or "") if installed else None


def _file_digest(module: str) -> str:
    try:
        spec = importlib.util.find_spec(module)
        return hashlib.sha256(Path(spec.origin or "").read_bytes()).hexdigest() if spec else module
    except (ImportError, OSError, ValueError):
        return module
