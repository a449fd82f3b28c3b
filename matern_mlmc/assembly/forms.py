"""Compiles and assembles UFL forms, safely beside other processes and after a killed one."""

import atexit
import contextlib
import functools
import logging
import os
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matern_mlmc.support.libraries  # noqa: F401

import cffi
import scipy.sparse as sp
import ufl
from dolfinx import fem

from matern_mlmc.errors import SetupError
from matern_mlmc.support import cache, compiling
from matern_mlmc.support.arrays import Floats
from matern_mlmc.support.locks import locked

log = logging.getLogger(__name__)


def compile_form(form: ufl.Form) -> fem.Form:
    form = _sharing_subdomains(form)
    with _locked_folder(cache.digest(form.signature())) as folder:
        build = functools.partial(fem.form, form, jit_options={"cache_dir": folder})
        try:
            try:
                return build()
            except ImportError as error:
                log.warning("A compiled form cannot be loaded (%s) and is compiled again.", error)
                for path in folder.glob("libffcx*"):
                    path.unlink()
                return build()
        except (cffi.VerificationError, RuntimeError, OSError) as error:
            if shutil.disk_usage(folder).free < 1 << 20:
                raise SetupError(
                    f"the disk of {folder} is full; free some space or set MATERN_MLMC_CACHE"
                ) from None
            if "CompileError" not in str(error) and "LinkError" not in str(error):
                raise
            raise SetupError(
                f"a form could not be compiled ({error}). DOLFINx needs a C compiler and Python's "
                "headers; on Debian or Ubuntu: sudo apt-get install gcc libc6-dev python3-dev"
            ) from None


def assemble_matrix(form: fem.Form) -> sp.csr_array:
    """Return the form's matrix, with an entry, even if zero, wherever two unknowns share a cell."""
    return sp.csr_array(fem.assemble_matrix(form).to_scipy().tocsr(), copy=True)


def assemble_vector(form: fem.Form) -> Floats:
    return fem.assemble_vector(form).array.copy()


def _sharing_subdomains(form: ufl.Form) -> ufl.Form:
    """Return the form with its subdomain data on every integral of the same type.

    DOLFINx reads the subdomains off a form's first integral, and finds the others' empty.
    """
    integrals = form.integrals()
    data = {i.integral_type(): i.subdomain_data() for i in integrals if i.subdomain_data()}
    return ufl.Form(
        [
            i if i.subdomain_data() else i.reconstruct(subdomain_data=data.get(i.integral_type()))
            for i in integrals
        ]
    )


@contextlib.contextmanager
def _locked_folder(key: str) -> Iterator[Path]:
    """Yield one form's own folder, locked against other processes.

    FFCx takes a C file without its marker to mean that another process is compiling, and gives up
    after ten seconds. Under our lock, which ends with its process, such a file is a leftover. So is
    a marker without its C file, on which FFCx fails.
    """
    folder = _writable(cache.folder() / "forms") / key
    with locked(folder.with_suffix(".lock")):
        folder.mkdir(parents=True, exist_ok=True)
        names = set(os.listdir(folder))
        stems = {name.partition(".")[0] for name in names}
        stale = {stem for stem in stems if not {f"{stem}.c", f"{stem}.c.cached"} <= names}
        stale |= {n.partition(".")[0] for n in names if n[-3:] == ".so" and not _whole(folder / n)}
        for name in names:
            if name.partition(".")[0] in stale:
                (folder / name).unlink()
        yield folder
        added = [(folder / name).stat().st_size for name in {*os.listdir(folder)} - names]
    if added:
        compiling.announce("the equation's forms")
        cache.make_room(sum(added))


@functools.cache
def _inspect(path: Path, size: int) -> bool:
    with open(path, "rb") as file:
        header = file.read(64)
    if header[:5] != b"\x7fELF\x02" or len(header) < 64:
        return sys.platform != "linux"
    # A 64-bit ELF file ends with its table of sections, which the header locates.
    offset, entry, count = struct.unpack_from("=Q10xHH", header, 40)
    return size >= offset + entry * count


def _whole(library: Path) -> bool:
    """Return whether a library is complete. Loading a truncated one causes a bus error."""
    return _inspect(library, library.stat().st_size)


@functools.cache
def _writable(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(1 << 20))  # a full disk is as bad
    except OSError as error:
        log.warning("Cannot write to %s (%s); forms are compiled anew in each run.", folder, error)
        folder = Path(tempfile.mkdtemp(prefix="matern_mlmc-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
