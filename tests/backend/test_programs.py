"""Compiled programs in memory and on disk, the notice while one compiles, and memory limits."""

import errno
import gc
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import ClassVar
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import robustreg_jax as rr
from robustreg_jax.backend import cache, devices, host, programs

X, FLIP = np.linspace(-3, 3, 7), programs.Compiled(jnp.flip)


def small_program(x=X):
    """It compiles in a moment, and its answer is known."""
    np.testing.assert_allclose(FLIP(x), x[::-1], rtol=1e-6)


@pytest.fixture
def compiled(monkeypatch):
    """A list with one entry for each compilation. The programs in memory start afresh."""
    calls, compile_program = [], programs.compile_program

    def counted(*arguments):
        calls.append(1)
        return compile_program(*arguments)

    monkeypatch.setattr(programs, "compile_program", counted)
    monkeypatch.setattr(programs, "PROGRAMS", cache.Store(10**6))
    return calls


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBUSTREG_JAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles(compiled, call=small_program):
    """Whether a new process would have to compile."""
    programs.PROGRAMS.cache_clear()
    compiled.clear()
    call()
    return bool(compiled)


def test_a_stored_program_is_loaded_and_private(compiled, folder):
    assert compiles(compiled) and not compiles(compiled)
    assert all(path.stat().st_mode & 0o077 == 0 for path in (folder, *folder.iterdir()))


@pytest.mark.filterwarnings("ignore:Compiled programs cannot be kept")
@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "foreign", "folder", "writable"])
def test_a_bad_entry_leads_to_a_fresh_compile(damage, compiled, folder):
    small_program(X[:5])
    other = max(folder.iterdir(), key=lambda path: path.stat().st_size).read_bytes()
    small_program()
    for path in folder.iterdir():
        content, middle = path.read_bytes(), path.stat().st_size // 2
        flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
        if damage == "folder":
            path.unlink()
            path.mkdir()
        elif damage == "writable":
            path.chmod(0o666)
        else:
            new = {"empty": b"", "cut": content[:middle], "flipped": flipped, "foreign": other}
            path.write_bytes(new[damage])
    assert compiles(compiled)
    assert compiles(compiled) == (damage == "folder")  # Any file has been replaced.


@pytest.mark.parametrize("mode", [0o775, 0o777])
def test_a_folder_that_others_can_write_is_used_only_in_a_private_part(mode, compiled, folder):
    small_program()
    before = set(folder.iterdir())
    folder.chmod(mode)
    assert compiles(compiled) and not compiles(compiled)
    (subfolder,) = set(folder.iterdir()) - before
    assert subfolder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("cause", ["Not a directory", "other users can write", "No space left"])
def test_a_folder_that_cannot_be_used_gives_one_warning(cause, compiled, folder, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if cause == "Not a directory":
        folder.touch()
        monkeypatch.setenv("ROBUSTREG_JAX_CACHE", str(folder / "below"))
    elif cause == "No space left":
        monkeypatch.setattr(Path, "write_bytes", full_disk)
    else:
        for path in folder, folder / f"user-{os.geteuid()}":
            path.mkdir()
            path.chmod(0o777)
    with pytest.warns(UserWarning, match=cause) as caught:
        assert compiles(compiled) and compiles(compiled)
    assert len(caught) == 1 and not list(folder.rglob("*.p*"))


@pytest.mark.parametrize("place", ["off", "0", ""])
def test_the_cache_can_be_off(place, compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROBUSTREG_JAX_CACHE", place)
    assert compiles(compiled) and compiles(compiled)
    assert not os.listdir()


def test_the_key_covers_the_source_the_machine_and_the_settings(compiled, folder, monkeypatch):
    small_program()
    for change in (
        lambda patch: patch.setattr(cache, "_SOURCE", "edited"),
        lambda patch: patch.setattr(cache, "_processor", lambda: ["another"]),
        lambda patch: patch.setattr(jax, "__version__", "0.0.1"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            assert compiles(compiled)
    with jax.default_matmul_precision("bfloat16"):
        assert compiles(compiled)
    with jax.enable_x64(False):
        assert compiles(compiled)
    assert not compiles(compiled)


def test_the_folder_is_capped_and_other_files_stay(compiled, folder, monkeypatch):
    monkeypatch.setattr(cache.ProgramFile, "most_bytes", 4 * cache.ProgramFile.least_bytes)
    small_program()
    (folder / "notes.txt").write_text("mine")
    for size in range(1, 7):
        small_program(X[:size])
    assert len(list(folder.glob("*.program"))) == 4 and (folder / "notes.txt").exists()
    assert not compiles(compiled, lambda: small_program(X[:6]))


class Scaled(rr.Penalty):
    """A user's term. Its code changes, and its name and numbers do not."""

    slope: ClassVar[float] = 1.0

    def profile(self, size):
        return Scaled.slope * self.lam * size


def test_a_users_own_term_is_never_served_from_disk(compiled, folder, monkeypatch):
    value = programs.Compiled(rr.Penalty.value)
    for slope in 1.0, 2.0:
        monkeypatch.setattr(Scaled, "slope", slope)
        programs.PROGRAMS.cache_clear()
        assert value(Scaled(np.float64(1)), X) == pytest.approx(slope * np.abs(X).sum())
    assert not list(folder.iterdir())


@pytest.mark.slow
def test_processes_share_the_folder_with_each_other_and_with_the_cache_of_jax(folder):
    script = (
        "import sys, numpy as np, robustreg_jax as rr;"
        "from robustreg_jax.backend import programs;"
        "programs.compile_program = sys.argv[1] == 'compile' and programs.compile_program;"
        "X = np.random.default_rng(0).normal(size=(30, 3));"
        "print(*np.round(rr.solve(X, X @ [1, 2, 3], rr.Squared()).coef.tolist(), 3))"
    )

    def start(role):
        variables = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(folder.with_name("jax")),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command, pipe = [sys.executable, "-c", script, role], subprocess.PIPE
        return subprocess.Popen(command, stdout=pipe, text=True, env=variables)

    outputs = [process.communicate()[0] for process in [start("compile"), start("compile")]]
    outputs.append(start("load").communicate()[0])
    assert {path.suffix for path in folder.iterdir()} == {".program"}
    shutil.rmtree(folder)  # What then comes from JAX's cache would be stored without its code.
    outputs.append(start("compile").communicate()[0])
    assert outputs == ["1.0 2.0 3.0\n"] * 4 and not list(folder.iterdir())


@pytest.mark.slow
def test_the_store_frees_our_oldest_programs_and_no_others(compiled, monkeypatch):
    monkeypatch.setenv("ROBUSTREG_JAX_CACHE", "off")
    traces = []
    users = jax.jit(lambda x: traces.append(1) or x + 1)
    users(X)
    programs.PROGRAMS.capacity = 8 * cache.Store.overhead
    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(8, 28):
        small_program()
        small_program(np.linspace(-3, 3, size))
    assert len(get_backend().live_executables()) <= before + 8
    compiled.clear()
    small_program()
    users(X)
    assert not compiled and traces == [1]
    small_program(np.linspace(-3, 3, 8))
    assert compiled


def test_the_store_makes_room_when_mappings_run_short(monkeypatch):
    store, made = cache.Store(10**9), []
    for key in range(10):
        store.get(key, lambda: (None, cache.Store.unchecked))
    monkeypatch.setattr(cache, "_used_mappings", lambda: 0.9)
    for key in 10, 9, 0:
        store.get(key, lambda key=key: (made.append(key), cache.Store.unchecked))
    assert made == [10, 0]


@pytest.mark.parametrize(
    ("terminal", "quiet", "lines"), [(True, "0", 1), (True, "1", 0), (False, "0", 0)]
)
def test_a_long_wait_is_told_once_to_a_person(terminal, quiet, lines, monkeypatch, capsys):
    monkeypatch.setattr(host._Wait, "patience", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("ROBUSTREG_JAX_QUIET", quiet)
    with host.one_call():
        for _ in range(2):
            with host.compiling():
                time.sleep(0.2)
    assert capsys.readouterr().err.count("compiling") == lines


def test_a_short_wait_is_not_told(compiled, monkeypatch, capsys):
    monkeypatch.setattr(host._Wait, "patience", 1000.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("ROBUSTREG_JAX_CACHE", "off")
    assert compiles(compiled) and not capsys.readouterr().err


def test_what_cannot_fit_is_refused_before_it_compiles(compiled, monkeypatch):
    monkeypatch.setattr(devices, "_host_limit", lambda: 16e9)
    wide, y = np.broadcast_to(0.0, (2000, 60_000)), np.arange(2000.0)
    for call in rr.solve, rr.fit, rr.path, rr.cross_validate:
        with pytest.raises(
            MemoryError, match=r"60,000 columns would need [\d.]+ GB.* Use PPMM\(\)"
        ):
            call(wide, y, rr.Rank(), rr.L1(0.1), solver=rr.PPMM("cholesky"))
    with pytest.raises(MemoryError, match="Use fewer starts"):
        rr.solve(wide[:, :1000], y, rr.Trimmed(), solver=rr.MultiStart(10**6))
    with pytest.raises(ValueError, match="n_lams must be at most"):
        rr.path(wide, y, rr.Rank(), rr.L1(), n_lams=10**10)
    assert not compiled


def test_what_could_not_be_foreseen_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(devices, "_host_limit", lambda: 16e9)
    with pytest.raises(MemoryError, match=r"would need 80\.0 GB of memory, but there are 16\.0"):
        programs.Compiled(jnp.outer)(np.ones(10**5), np.ones(10**5))


def test_only_a_device_of_this_host_is_asked_for_its_memory(monkeypatch):
    local = Mock(id=4, platform="gpu", memory_stats=lambda: {"bytes_limit": 1e9})
    remote = Mock(id=0, platform="gpu", memory_stats=Mock(side_effect=RuntimeError))
    sharding = Mock(device_set={remote, local}, addressable_devices={local})
    monkeypatch.setattr(devices, "placement", lambda _: sharding)
    with pytest.raises(MemoryError, match=r"there are 1\.0 GB"):
        devices.check_fits(2e9, "This", "Ask for less")
