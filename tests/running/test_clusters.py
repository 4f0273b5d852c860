"""Shared file systems, batch jobs and containers, each imitated as its documentation has it."""

import ctypes
import errno
import fcntl
import os
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem, jit, mesh
from launching import ENVIRONMENT, ROOT, finish, start_python
from mpi4py import MPI
from scipy import special

from fcn_dolfinx import AccuracyWarning, Interval, Problem, ProblemError, cli, load, solve
from fcn_dolfinx.forms.compiling import cached_library, compile_expression, compile_form
from fcn_dolfinx.output.folder import Folder, check_folder

PROBLEM = Problem(
    mesh=Interval(0, 1, cells=8), alpha=0.5, initial=1.0, reaction=lambda u: -u, t_end=1.0
)


def run(out, **options):
    return solve(PROBLEM, out=out, quiet=True, **{"steps": 4, "frames": 5} | options)


def test_frames_reach_the_disk_once_and_before_the_checkpoint_that_lists_them(
    tmp_path, monkeypatch
):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append(Path(f"/proc/self/fd/{fd}").resolve())
    )
    run(tmp_path)
    last = max(k for k, path in enumerate(synced) if path.name == "shared.npz")
    files = list(tmp_path.glob("fields/*"))
    assert [synced[:last].count(file) for file in files] == [1] * 6
    assert {tmp_path, tmp_path / "fields"} <= set(synced[max(map(synced.index, files)) : last])
    synced.clear()
    run(tmp_path, resume=True)
    assert not [path for path in synced if "fields" in path.parts]


def test_a_resumed_run_names_lost_frames_and_goes_on_without_them(tmp_path):
    run(tmp_path)
    before = load(tmp_path)["u"]
    (tmp_path / "fields/frame-000001.h5").unlink()
    os.truncate(cut := tmp_path / "fields/frame-000002.h5", cut.stat().st_size - 8)
    os.truncate(tmp_path / "fields/frame-000004.h5", 0)
    with pytest.warns(AccuracyWarning, match="t = 0.25, 0.5 and 1 are missing or cut short"):
        run(tmp_path, resume=True)
    assert load(tmp_path).times.tolist() == [0, 0.75, 1]  # The checkpoint holds the last state.
    assert load(tmp_path)["u"] == pytest.approx(before[[0, 3, 4]])

    (tmp_path / "fields/mesh-000000.h5").unlink()
    with pytest.warns(AccuracyWarning, match="t = 0, 0.25, 0.5 and 0.75 are missing"):
        run(tmp_path, resume=True)
    assert load(tmp_path)["u"] == pytest.approx(before[[4]])


def test_pictures_go_when_a_resumed_run_advances(tmp_path):
    run(tmp_path)
    for name in ("plot-series.png", "plot-animation-u.gif", "plot-mine.png"):
        (tmp_path / name).touch()
    run(tmp_path, resume=True)
    assert len(list(tmp_path.glob("plot-*"))) == 3
    run(tmp_path, resume=True, t_end=2.0)
    assert [path.name for path in tmp_path.glob("plot-*")] == ["plot-mine.png"]


def test_overwriting_removes_both_files_of_a_refined_mesh_and_no_other(tmp_path):
    run(tmp_path)
    for name in ("refined-mesh.xdmf", "refined-mesh.h5", "refined-mesh.txt"):
        (tmp_path / name).touch()
    run(tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("refined-*")] == ["refined-mesh.txt"]


ON_NFS = """
import fcntl, os, sys
from pathlib import Path
import numpy as np
from mpi4py import MPI
from fcn_dolfinx.output.xdmf import SlabWriter

comm, path, fdopen = MPI.COMM_WORLD, Path(sys.argv[1]), os.fdopen
MPI.Get_processor_name = lambda: f"node{comm.rank}"

def through_page_cache(descriptor, mode):
    '''Unless it is write-only and synchronous, a file is written back in whole pages.'''
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    if flags & os.O_ACCMODE == os.O_WRONLY and flags & os.O_DSYNC:
        return fdopen(descriptor, mode)
    pages = Path(f"/proc/self/fd/{descriptor}").read_bytes()
    comm.barrier()
    if comm.rank:
        comm.recv()
        os.pwrite(descriptor, pages, 0)
    file = fdopen(descriptor, mode)
    if not comm.rank:
        close = file.close
        file.close = lambda: (close(), comm.send(None, 1))
    return file

opened = []
os.fdopen = lambda *arguments: opened.append(1) or through_page_cache(*arguments)
rows = {"u": np.full(3, comm.rank + 1.0)}
SlabWriter(rows, comm).write(path, rows)
assert opened
"""


def test_nodes_keep_each_others_values_on_nfs(tmp_path):
    finish(start_python("-c", ON_NFS, tmp_path / "frame.h5", ranks=2))
    with h5py.File(tmp_path / "frame.h5") as file:
        assert file["u"][()].tolist() == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("system", ["Linux, where flock may stay on its node", "another"])
def test_a_folder_has_one_writer(tmp_path, monkeypatch, system):
    if system == "another":
        monkeypatch.delattr(fcntl, "F_OFD_SETLK")
    else:
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    folder = Folder(tmp_path, "solve", reuse=True)
    folder.clear()
    for _ in range(2):  # Looking at the marker must not drop the lock.
        with pytest.raises(ProblemError, match="Another run is writing"):
            check_folder(tmp_path, "solve", reuse=True)
    folder.release()
    Folder(tmp_path, "solve", reuse=True).release()


def test_options_are_spelt_as_the_user_gives_them(tmp_path, capsys):
    (tmp_path / ".fcn_dolfinx").write_text("solve")
    (tmp_path / "series.csv").write_text("t\n")
    with pytest.raises(ProblemError, match=r"^[^`]*`resume=True` .* `overwrite=True` [^-]*$"):
        check_folder(tmp_path, "solve", reuse=False)
    assert cli.main([str(ROOT / "problems/fisher1d.py"), "--out", str(tmp_path)]) == cli.BAD_INPUT
    assert "--overwrite to replace it, or choose another --out." in capsys.readouterr().err


def test_a_folder_is_written_where_there_are_no_locks(tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "fcntl", no_locks)
    folder = Folder(tmp_path, "solve", reuse=True)
    folder.clear()
    folder.release()
    assert (tmp_path / ".fcn_dolfinx").read_text() == "solve"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "get_options", lambda: {"cache_dir": tmp_path / "cache"})
    monkeypatch.delenv("CFLAGS", raising=False)
    (tmp_path / "a.c").write_text(
        "#ifndef __OPTIMIZE__\n#define __OPTIMIZE__ 0\n#endif\n"
        "int optimised(void) { return __OPTIMIZE__; }\n"
        "int is_nan(double x) { return x != x; }\n"
    )
    return tmp_path / "cache"


def library(cache, comm=MPI.COMM_SELF):
    return cached_library("a", cache.with_name("a.c").read_text, comm)


def test_the_users_compiler_and_flags_win_and_are_cached_apart(cache, monkeypatch):
    assert library(cache).optimised()
    monkeypatch.setenv("CFLAGS", "-O0")
    assert not library(cache).optimised()
    monkeypatch.setenv("CFLAGS", "-ffinite-math-only")
    assert library(cache).is_nan(ctypes.c_double(np.nan))
    monkeypatch.delenv("CFLAGS")
    assert library(cache).optimised() and len(list(cache.rglob("*.so"))) == 3
    monkeypatch.setenv("CC", "the-hosts-icc")
    with pytest.raises(ProblemError, match=r"the-hosts-icc.*CC and CFLAGS"):
        library(cache)


def test_the_compiler_outlasts_the_signals_that_stop_a_run(cache, monkeypatch):
    """A terminal and a batch system send them to all of a job's processes."""
    signalled = (
        "import os, signal as s, sys; [*map(s.raise_signal, (s.SIGINT, s.SIGTERM, s.SIGUSR1))];"
        " os.execvp(sys.argv[1], sys.argv[1:])"
    )
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    monkeypatch.setenv("CC", f"{shlex.join([sys.executable, '-c', signalled])} {compiler}")
    assert library(cache).optimised()
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_a_spoilt_cache_heals(cache, share):
    library(cache)
    (path,) = cache.rglob("*.so")
    content = path.read_bytes()
    path.unlink()  # It is loaded, so it must not change. Under its old name it would be reused.
    path.with_stem(path.stem + "0").write_bytes(content[: int(share * len(content))])
    for _ in range(2):
        assert library(cache).optimised() and len(list(cache.rglob("*.so"))) == 2


def test_jobs_that_do_not_see_each_others_locks_share_a_cache(cache, monkeypatch):
    both = threading.Barrier(2, timeout=100)
    monkeypatch.setattr(fcntl, "flock", lambda *_: both.wait())
    comms = [MPI.COMM_SELF.Dup() for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(lambda comm: library(cache, comm).optimised(), comms))
    monkeypatch.setenv("PATH", "")  # The next needs no compiler.
    assert library(cache).optimised()


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.touch()
    assert library(cache).optimised()


def test_compiled_kernels_are_right_and_leave_dolfinx_its_own_compiler():
    theirs, domain = jit.ffcx_jit, mesh.create_unit_interval(MPI.COMM_SELF, 1)
    (x,) = ufl.SpatialCoordinate(domain)
    form = compile_form(ufl.bessel_J(1, x) * ufl.dx(degree=12), domain.comm)
    assert fem.assemble_scalar(form) == pytest.approx(1 - special.j0(1), rel=1e-12)
    for point in (0.25, 0.25 + 1e-10):  # FFCx's own cache takes these for one.
        expression = compile_expression(x, np.array([[point]]), domain.comm)
        value = expression.eval(domain, np.zeros(1, np.int32)).item()
        assert value == pytest.approx(point, rel=1e-13)
    assert jit.ffcx_jit is theirs


OWN_CACHES = """
import os, sys, time
from mpi4py import MPI

comm = MPI.COMM_WORLD
os.environ["XDG_CACHE_HOME"] = f"{sys.argv[1]}/node{min(comm.rank, 1)}"
import ufl
from dolfinx import fem, mesh
from fcn_dolfinx import ProblemError
from fcn_dolfinx.forms.compiling import compile_form

time.sleep = lambda _: None  # So any compiler is slower than a wait of some seconds.
domain = mesh.create_unit_interval(comm, 2)
(x,) = ufl.SpatialCoordinate(domain)
assert abs(comm.allreduce(fem.assemble_scalar(compile_form(x * ufl.dx, comm))) - 0.5) < 1e-14
if comm.rank == 2:
    os.environ["CC"] = "false"
try:
    compile_form(x**2 * ufl.dx, comm)
except ProblemError as error:
    print(error)
"""


def test_nodes_with_caches_of_their_own_wait_for_their_compiler_and_fail_together(tmp_path):
    output = finish(start_python("-c", OWN_CACHES, tmp_path, ranks=3))
    assert output.count("false failed") == 3
    assert [len(list(tmp_path.glob(f"node{k}/**/*.so"))) for k in range(2)] == [2, 2]


LARGE = replace(PROBLEM, mesh=Interval(0, 1, cells=10**6))


@pytest.mark.parametrize(
    "variables", [{"MEM_PER_NODE": "200"}, {"MEM_PER_CPU": "50", "CPUS_ON_NODE": "4"}]
)
def test_a_run_too_large_for_its_slurm_job_is_refused(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(ProblemError, match=r"there are 0\.21 GB in this Slurm job"):
        solve(LARGE, steps=4)
    assert run(None).steps == 4
    monkeypatch.setenv(f"SLURM_{next(iter(variables))}", "0")  # The whole node.
    assert run(None).steps == 4


@pytest.mark.parametrize(
    "kind, field", [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_a_run_too_large_for_ulimit_is_refused(kind, field):
    run(None)
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (used + 300_000_000, before[1]))
    try:
        with pytest.raises(ProblemError, match=r"there are 0\.[23]\d* GB left under ulimit"):
            solve(LARGE, steps=4)
        assert run(None).steps == 4
    finally:
        resource.setrlimit(kind, before)


MICROMAMBA = """#!/bin/sh
echo "setting openmpi environment variables for conda-build"
echo made >> "$CALLS"
[ -z "$BROKEN" ] || { echo "nothing provides it"; exit 1; }
mkdir -p "$5/etc/conda/activate.d" && touch "$5/etc/conda/activate.d/a.sh" && sleep 0.3
echo "$5" > "$5/home"
"""


def test_with_env_makes_one_environment_quietly_and_again_when_it_has_moved(tmp_path):
    first, second, tool = tmp_path / "a b", tmp_path / "moved", tmp_path / "micromamba"
    first.mkdir()
    for name in ("with-env", "environment.yml"):
        shutil.copy(ROOT / name, first)
    tool.write_text(MICROMAMBA)
    tool.chmod(0o755)
    calls = tmp_path / "calls"

    def call(root, **variables):
        return subprocess.Popen(
            [root / "with-env", "sh", "-c", 'cat "$CONDA_PREFIX/home"'],
            env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "CALLS": calls} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    for output in map(finish, [call(first) for _ in range(3)]):
        assert output.startswith(f"{first}/.env\n") and "conda-build" not in output
    (tmp_path / "link").symlink_to(first)
    assert finish(call(tmp_path / "link")) == f"{first}/.env\n"
    assert calls.read_text() == "made\n"
    first.rename(second)
    assert "nothing provides it" in finish(call(second, BROKEN="1"), status=1)
    assert finish(call(second)).startswith(f"{second}/.env\n")
    assert {path.name for path in second.iterdir()} == {".env", "with-env", "environment.yml"}


def mpirun(ranks, variables):
    """Of the environment, only `variables` speak to Open MPI's launcher."""
    kept = {name: value for name, value in ENVIRONMENT.items() if not name.startswith("PRTE_")}
    command = ["mpirun", "-n", str(ranks), "echo", "here"]
    ended = subprocess.run(command, env=kept | variables, capture_output=True, timeout=100)
    assert b"srun" not in ended.stderr
    return ended.stdout.count(b"here")


def test_the_manuals_install_lets_mpirun_oversubscribe(tmp_path):
    (tmp_path / "etc").mkdir()
    shutil.copy(Path(sys.prefix, "etc/prte-mca-params.conf"), tmp_path / "etc")
    manual = (ROOT / "docs/installing.md").read_text().splitlines()
    (line,) = (line for line in manual if "prte-mca-params" in line)
    subprocess.run(line, shell=True, check=True, env=ENVIRONMENT | {"CONDA_PREFIX": tmp_path})
    ranks = os.cpu_count() + 1
    assert mpirun(ranks, {"PRTE_SYSCONFDIR": tmp_path / "etc"}) == ranks


def test_the_images_mpirun_works_in_a_slurm_job_without_srun():
    words = (ROOT / "Dockerfile").read_text().split()
    image = dict(word.split("=") for word in words if word.startswith("PRTE_"))
    job = {"SLURM_JOBID": "1", "SLURM_NODELIST": "localhost", "SLURM_TASKS_PER_NODE": "2"}
    assert mpirun(2, job | image) == 2
