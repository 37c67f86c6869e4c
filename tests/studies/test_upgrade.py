"""Whatever another release or an accident left in the work folder, the same build recomputes."""

import gzip
import pickle
import random
from itertools import cycle

import pytest

from dwiatlas.compute import jit

PICKLES = {
    "a class that is gone": b"cdwiatlas.interfaces\nGone\n)R.",
    "a module that is gone": b"cdwiatlas.gone\nGone\n)R.",
    "the wrong type": pickle.dumps({"outputs": [1, 2]}),
    "a tuple of the wrong types": pickle.dumps(tuple(range(9))),
}
DAMAGE = PICKLES | {
    "JSON of the wrong type": b'[{"gone": 1}]', "random bytes": random.Random(0).randbytes(999),
    "empty": b"", "a folder": None,
}  # fmt: skip


def damage(path, kind):
    path.unlink(missing_ok=True)
    if DAMAGE[kind] is None:
        path.mkdir()
        (path / "inside").touch()
    else:
        is_zipped = kind in PICKLES and path.suffix == ".pklz"
        path.write_bytes(gzip.compress(DAMAGE[kind]) if is_zipped else DAMAGE[kind])


@pytest.mark.parametrize("engine", ["nipype", "pydra"])
def test_unreadable_work_files_are_recomputed(study, reference, engine, caplog):
    def said():
        return {record.getMessage() for record in caplog.records if record.name == "dwiatlas"}

    def rebuilt(files):
        assert len(files) >= len(DAMAGE)
        for path, kind in zip(sorted(files, key=lambda path: (path.suffix, path)), cycle(DAMAGE)):
            damage(path, kind)
        ran = study.build(engine=engine, nprocs=1)
        assert (study.files(), said()) == (reference, warnings)
        return ran

    def found(pattern):
        return [path for path in study.work.rglob(pattern) if path.is_file()]

    everything, warnings, lists = study.build(engine=engine, nprocs=1), said(), []
    for kind in ("warnings", "failures"):  # A job writes these lists only if they are not empty.
        (folder := study.work / "atlas_wf" / kind).mkdir(exist_ok=True)
        lists += [folder / f"{job.name}.json" for job in study.work.glob("atlas_wf/[0-9]*")]
    assert rebuilt(lists) == set()
    # Recipes come before the rest: beside a damaged result, they would never be read.
    assert set() < rebuilt(found("*.recipe")) < everything
    assert rebuilt(found("*")) == everything
    assert study.build(engine=engine, nprocs=1) == set()


def halved(number):
    return number // 2


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_unreadable_kernel_is_compiled_again(tmp_path, monkeypatch, suffix, kind):
    """The work folder can hold the kernels too. One will do, since all of them take minutes."""
    monkeypatch.setattr(jit, "cache_root", lambda: tmp_path)
    jit.kernel(halved)(7)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    damage(file, kind)
    for hits in (0, 0 if file.is_dir() else 1):
        kernel = jit.kernel(halved)
        assert (kernel(7), len(kernel.stats.cache_hits)) == (3, hits)
