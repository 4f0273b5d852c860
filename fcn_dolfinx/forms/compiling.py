"""Compile forms into a cache that killed runs cannot spoil and simultaneous runs can share.

FFCx writes the C, and one call of the compiler makes a plain library of it. DOLFINx would build a
Python extension, which takes longer, in a cache that needs locks and gives up waiting after 10 s.
Here a library's name holds its checksum, so a damaged one is passed over, and none is replaced.
"""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import signal
import subprocess
import sysconfig
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import cffi
import ffcx.codegeneration.jit as ufcx
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx import codegeneration, get_options, naming

from ..errors import ProblemError
from ..parallel import Comm, together

# No -march=native: unlike processors may share a cache, and these kernels gain little from it.
# No -ffast-math: NaN must stay NaN. Its reordering of sums is kept.
_FLAGS = [
    *("-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-fno-math-errno"),
    *("-std=c17", "-D_DEFAULT_SOURCE"),  # The latter declares the Bessel functions.
    *("-shared", "-fPIC"),
]
_loaded: dict[str, Any] = {}
_options = cache(get_options)


def compile_form(form: ufl.Form, comm: Comm) -> fem.Form:
    with _as_jit(comm):
        return fem.form(form)


def compile_expression(expression: Any, points: np.ndarray, comm: Comm) -> fem.Expression:
    with _as_jit(comm):
        return fem.Expression(expression, points, comm)


@contextmanager
def _as_jit(comm: Comm) -> Iterator[None]:
    """Stand in for DOLFINx's compiler: its Expression has no other way to take compiled code."""
    theirs = jit.ffcx_jit
    jit.ffcx_jit = lambda _, item, form_compiler_options, **__: _jit(
        item, form_compiler_options, comm
    )
    try:
        yield
    finally:
        jit.ffcx_jit = theirs


def _jit(item: Any, options: dict[str, Any] | None, comm: Comm) -> tuple[Any, Any, None]:
    """What `dolfinx.jit.ffcx_jit` gives for a form, or for an expression with its points."""
    is_form, options = isinstance(item, ufl.Form), _options() | (options or {})
    points = None if is_form else item[1].tolist()  # FFCx's signature rounds them.
    prefix = naming.compute_signature([item], f"{sorted(options.items())} {points}")

    def generate() -> str:
        from ffcx.compiler import compile_ufl_objects

        (_, code), _ = compile_ufl_objects([item], options, namespace=prefix)
        return code

    if comm.allreduce(prefix not in _loaded):
        library = cached_library(prefix, generate, comm)
        name = (
            naming.form_name(item, 0, prefix) if is_form else naming.expression_name(item, prefix)
        )
        address = ctypes.addressof(ctypes.c_char.in_dll(library, name))
        _loaded[prefix] = _ffi().cast("ufcx_form *" if is_form else "ufcx_expression *", address)[0]
    return _loaded[prefix], SimpleNamespace(ffi=_ffi()), None


@cache
def _ffi() -> cffi.FFI:
    ffi = cffi.FFI()
    ffi.cdef(ufcx.UFC_INTEGRAL_DECL + ufcx.UFC_FORM_DECL + ufcx.UFC_EXPRESSION_DECL)
    return ffi


def cached_library(identity: str, generate: Callable[[], str], comm: Comm) -> ctypes.CDLL:
    """The C that `generate` writes, compiled unless the cache holds it under this identity."""

    def load() -> ctypes.CDLL:
        try:
            command = _command()
            machine = platform.node() if "native" in str(command) else sysconfig.get_platform()
            key = _checksum(f"{identity} {command} {machine}".encode())
            folder = jit.get_options()["cache_dir"] / "fcn_dolfinx" / key
            return _find(folder) or _build(folder, command, generate)
        except Exception as error:
            raise ProblemError(
                f"A form could not be compiled ({type(error).__name__}: {str(error)[:300]}). Check"
                " that the environment is activated, so that its C compiler is found, that CC and"
                " CFLAGS are unset or suit it, and that the disk of the form cache has room."
            ) from None

    with together(comm):
        first = load() if comm.rank == 0 else None
    with together(comm):
        return first or load()  # A node may have a cache of its own.


def _command() -> list[str]:
    """The user's CFLAGS win over ours, except that NaN stays NaN."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    theirs = shlex.split(os.environ.get("CFLAGS", ""))
    return [*compiler, *_FLAGS, *theirs, "-fno-finite-math-only"]


def _find(folder: Path) -> ctypes.CDLL | None:
    with suppress(OSError):
        for path in list(folder.iterdir()):
            with suppress(OSError):
                if path.suffix == ".so" and path.name.startswith(_checksum(path.read_bytes())):
                    return ctypes.CDLL(str(path.absolute()))
    return None


def _build(folder: Path, command: list[str], generate: Callable[[], str]) -> ctypes.CDLL:
    with ExitStack() as stack:
        with suppress(OSError):  # The lock only spares work, so it need not span nodes.
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
        if library := _find(folder):
            return library
        kept = os.access(folder, os.W_OK)  # If it is not, every run compiles.
        scratch = TemporaryDirectory(dir=folder if kept else None, ignore_cleanup_errors=True)
        source = Path(stack.enter_context(scratch), "kernel.c").absolute()
        source.write_text(generate())
        made = source.with_suffix(".so")
        files = [f"-I{codegeneration.get_include_path()}", str(source), "-lm", "-o", str(made)]
        _run([*command, *files])
        name = f"{_checksum(made.read_bytes())}-{uuid.uuid4().hex}.so"
        return ctypes.CDLL(str(made.rename((folder if kept else made.parent).absolute() / name)))


def _run(command: list[str]) -> None:
    """The compiler inherits a mask against the signals that stop a run, which reach it too."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1})
    try:
        compiler = subprocess.Popen(command, stderr=subprocess.PIPE, errors="replace")
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    _, said = compiler.communicate()
    if compiler.returncode:
        raise OSError(f"{command[0]} failed: {said.strip()}")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
