import errno
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import IndexDataCacheFile
from scipy.optimize import nnls
from support import seeds

from dwiatlas.compute import jit
from dwiatlas.compute.eigen import eigensystems
from dwiatlas.compute.nonnegative import nonnegative_residuals
from dwiatlas.compute.threads import parallel_for, thread_budget


@given(seeds, st.sampled_from([1e-30, 1e-3, 1.0, 1e30]))
def test_eigensystems_match_lapack(seed, scale):
    rng = np.random.default_rng(seed)
    spectra = [*rng.normal(size=(20, 3)), (1, 1, 1), (1, 1, 2), (0, 0, 1), (-1, 0, 1), (0, 0, 0)]
    spectra += [(1, 1 + 1e-9, 3), (1e-12, 1e-6, 1)]
    axes = np.linalg.qr(rng.normal(size=(len(spectra), 3, 3)))[0]
    axes[:3] = np.eye(3)  # Diagonal already, but not in order.
    matrices = (axes * np.array(spectra)[:, None]) @ axes.mT
    matrices = (matrices + matrices.mT) / 2
    values, vectors = eigensystems(scale * matrices)
    np.testing.assert_allclose(values / scale, np.linalg.eigvalsh(matrices), atol=1e-13)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[:, None] / scale, atol=1e-13)
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(3), 0, atol=1e-13)


@given(seeds, st.integers(1, 40), st.integers(1, 100), st.booleans())
def test_nonnegative_least_squares_matches_scipy(seed, size, count, repeated):
    rng = np.random.default_rng(seed)
    atoms, targets = rng.normal(0.3, 1, (count, size)), rng.normal(size=(4, size))
    targets[0] = 0
    if repeated:
        atoms = np.vstack([atoms, 2 * atoms[:3]])
    expected = [target - atoms.T @ nnls(atoms.T, target, maxiter=9999)[0] for target in targets]
    np.testing.assert_allclose(nonnegative_residuals(atoms, targets), expected, atol=1e-4)


@given(st.integers(0, 500), st.integers(1, 4), st.integers(1, 50))
def test_shared_work_covers_each_index_once_within_the_budget(count, threads, grain):
    visits, workers = np.zeros(count, int), set()

    def visit(start, stop):
        visits[start:stop] += 1
        workers.add(threading.get_ident())

    with thread_budget(threads):
        parallel_for(visit, count, grain=grain)
    assert (visits == 1).all()
    assert len(workers) <= threads


def run_kernel(folder, amount, **environment):
    (folder / "inner.py").write_text(
        f"from dwiatlas.compute.jit import helper\n@helper\ndef amount():\n    return {amount}\n"
    )
    if not (folder / "outer.py").exists():
        (folder / "outer.py").write_text(
            "from dwiatlas.compute.jit import kernel\nfrom inner import amount\n"
            "@kernel\ndef run():\n    return amount()\n"
        )
    script = "import outer; print(outer.run(), len(outer.run.stats.cache_hits))"
    done = subprocess.run(
        [sys.executable, "-Bc", script], cwd=folder, env=os.environ | environment,
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    return done.stdout.split()


def test_the_kernel_cache_is_used_and_sees_a_changed_helper(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run_kernel(tmp_path, 1, **cache) == ["1", "0"]
    assert run_kernel(tmp_path, 1, **cache) == ["1", "1"]
    assert run_kernel(tmp_path, 2, **cache) == ["2", "0"]


def test_two_installs_of_the_same_code_share_their_kernels(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for install, hits in (("first", "0"), ("second", "1")):
        (tmp_path / install).mkdir()
        assert run_kernel(tmp_path / install, 1, **cache) == ["1", hits]


def test_kernels_run_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    blocked = str(tmp_path / "file" / "cache")
    assert run_kernel(tmp_path, 3, NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked) == ["3", "0"]


def test_each_type_of_processor_has_its_own_folder(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CPU_NAME": "generic"}
    for features in ("", "-avx"):
        assert run_kernel(tmp_path, 1, NUMBA_CPU_FEATURES=features, **cache) == ["1", "0"]
    folders = {path.parent.name for path in tmp_path.rglob("*.nbc")}
    assert ["generic" in name for name in folders] == [True, True]


def halved(number):
    return number // 2


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Each call gives the kernel as a new process would find it."""
    monkeypatch.setattr(jit, "cache_root", lambda: tmp_path)
    return lambda: jit.kernel(halved)


def test_two_signatures_that_are_saved_at_once_keep_their_own_code(new_kernel, monkeypatch):
    both_have_read, save = threading.Barrier(2, timeout=60), IndexDataCacheFile._save_index
    kernel = numba.njit(halved)
    kernel(7), kernel(7.0)

    def save_together(*arguments):
        both_have_read.wait()
        save(*arguments)

    with monkeypatch.context() as racing, ThreadPoolExecutor(2) as pool:
        racing.setattr(IndexDataCacheFile, "_save_index", save_together)
        caches = [new_kernel()._cache for _ in range(2)]
        list(pool.map(lambda c, each: c.save_overload(*each), caches, kernel.overloads.items()))
    later = new_kernel()
    assert [repr(later(number)) for number in (7, 7.0)] == ["3", "3.0"]
    assert len(later.stats.cache_hits) == 2


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_kernel_that_was_cut_short_is_compiled_and_kept_again(new_kernel, tmp_path, suffix):
    new_kernel()(7)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    for hits in (0, 1):
        kernel = new_kernel()
        assert (kernel(7), len(kernel.stats.cache_hits)) == (3, hits)


def test_a_subfolder_that_cannot_be_written_is_passed_over(new_kernel, tmp_path):
    """A file stands in for another user's folder, since root may write in any folder."""
    new_kernel()(7)
    for expected in ((0, 1), (0, 0)):  # The second time, the user's own folder is spoilt too.
        (folder,) = {path.parent for path in tmp_path.rglob("*.nbc")}
        shutil.rmtree(folder)
        folder.touch()
        for hits in expected:
            kernel = new_kernel()
            assert (kernel(7), len(kernel.stats.cache_hits)) == (3, hits)


def test_a_kernel_runs_when_the_cache_is_over_quota(new_kernel, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert new_kernel()(7) == 3


@given(seeds)
def test_a_wrong_guess_does_not_change_the_residuals(seed):
    rng = np.random.default_rng(seed)
    atoms, targets = rng.standard_normal((40, 9)) + 0.8, rng.standard_normal((6, 9))
    atoms[1] = 2 * atoms[0]
    guesses = rng.random((6, 40)) < np.linspace(0, 1, 6)[:, None]
    expected = [target - atoms.T @ nnls(atoms.T, target)[0] for target in targets]
    np.testing.assert_allclose(nonnegative_residuals(atoms, targets, guesses), expected, atol=1e-5)
