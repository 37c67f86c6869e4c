"""Putting files in an output folder that the user also uses, on a machine that can fail."""

import errno
import fcntl
import os
import shlex
import shutil
import subprocess
import sys

import pytest
from study import contents

import dwiatlas
from dwiatlas.atlas.publish import publish, require_finished
from dwiatlas.io.digests import content_digest
from dwiatlas.io.locks import locked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and namespaces")
OLD = {"config.toml": "same", "a/1": "old", "a/2": "old", "a/3": "same", "gone/4": "old"}
NEW = {"config.toml": "same", "a/1": "new", "a/2": "new", "a/3": "same", "b/5": "new"}


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return [str(folder / name) for name in files]


def texts(folder):
    found = {str(name): data.decode() for name, data in contents(folder).items()}
    return {name: text for name, text in found.items() if name != ".dwiatlas.json"}


@pytest.fixture
def old(tmp_path):
    return written(tmp_path / "old/derivatives", OLD)


@pytest.fixture
def new(tmp_path):
    return written(tmp_path / "new/derivatives", NEW)


@pytest.fixture
def out(tmp_path, old):
    publish(old, tmp_path / "out", "build")
    return tmp_path / "out"


def during_the_copy(monkeypatch, action):
    copy = shutil.copyfile
    monkeypatch.setattr(shutil, "copyfile", lambda *paths: (copy(*paths), action())[0])


def publish_until(count, files, out):
    """In a process that dies at its `count`th dealing with files. True if it got to the end."""
    if not (pid := os.fork()):
        events = iter(range(count, -1, -1))
        sys.addaudithook(
            lambda name, _: name.startswith(("os.", "open")) and not next(events) and os._exit(1)
        )
        try:
            publish(files, out, "build")
            os._exit(0)
        finally:
            os._exit(2)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, 1)
    return status == 0


def test_a_kill_never_leaves_half_an_atlas_that_passes_for_whole(tmp_path, out, old, new):
    mine, halves = {"a/notes.txt": "the user's"}, 0
    written(out, mine)
    for count in range(1000):
        finished = publish_until(count, new, out)
        found = {name: text for name, text in texts(out).items() if ".dwiatlas" not in name}
        if found not in (OLD | mine, NEW | mine):
            halves += 1
            assert "config.toml" not in found
            assert not {"old", "new"} <= set(found.values())
            with pytest.raises(dwiatlas.InputError, match="half written"):
                require_finished(out)
        publish(old, out, "build")
        assert texts(out) == OLD | mine
        require_finished(out)
        if finished:
            break
    assert halves > 5
    assert found == NEW | mine
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new", "old", "out"]


def test_a_full_disk_changes_nothing(tmp_path, out, new, monkeypatch):
    def fill():
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(out)
    during_the_copy(monkeypatch, fill)
    for folder in (out, tmp_path / "first"):
        with pytest.raises(OSError, match="No space"):
            publish(new, folder, "build")
    assert contents(out) == before
    assert not (tmp_path / "first").exists()


def test_a_file_saved_during_the_copy_stays(out, new, monkeypatch):
    mine = {"gone/figure.png": "mine"}
    during_the_copy(monkeypatch, lambda: written(out, mine))
    publish(new, out, "build")
    assert texts(out) == NEW | mine


def test_a_name_taken_during_the_copy_is_refused(out, new, monkeypatch):
    during_the_copy(monkeypatch, lambda: written(out, {"b/5": "mine"}))
    with pytest.raises(dwiatlas.InputError, match="b/5: this is not dwiatlas's"):
        publish(new, out, "build")
    assert texts(out) == OLD | {"b/5": "mine"}
    require_finished(out)


@pytest.mark.parametrize("obstacle", ["b", "b/5/inside", "b ->", "b/5 ->"])
def test_a_folder_or_a_broken_link_in_the_way_is_refused(out, new, obstacle):
    (path := out / obstacle.removesuffix(" ->")).parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to("unmounted") if obstacle.endswith("->") else path.write_text("mine")
    before = contents(out)
    with pytest.raises(dwiatlas.InputError, match=r"out/b(/5)?: this is not dwiatlas's"):
        publish(new, out, "build")
    assert contents(out) == before
    assert os.path.lexists(path)


def test_linked_storage_loses_only_what_the_manifest_lists(tmp_path, out, new):
    storage = tmp_path / "storage"
    storage.mkdir()
    for name in ("a", "gone"):
        (out / name).symlink_to((out / name).rename(storage / name))
    written(storage, mine := {"a/raw": "mine", "gone/raw": "mine"})
    publish(new, out, "build")
    assert texts(storage) == {"a/1": "new", "a/2": "new", "a/3": "same"} | mine
    assert (out / "a").is_symlink() and (out / "gone").is_symlink()


def test_mounted_storage_and_a_read_only_folder_are_left_alone(tmp_path, out, old, new):
    written(tmp_path / "storage", {"raw": "mine"})
    written(out, {"kept/notes": "mine", "disk/hidden": "mine"})
    (out / "kept").chmod(0o555)
    script = f"""
import logging, pathlib, sys, dwiatlas.atlas.ownership as o, dwiatlas.atlas.publish as p
logging.basicConfig(stream=sys.stdout, format="%(message)s")
out = pathlib.Path("out").resolve()
for files in {[new, old, new]}:
    p.publish(files, out, "build")
print((out / "a/1").read_text())
(out / "b").chmod(0o555)
o.require_ours(out, "build", [])
p.publish({new}, out, "build")
try:
    p.publish({old}, out, "build")
except p.InputError as error:
    print(error, (out / "a/1").read_text())
"""
    # Root may write anywhere, until it gives up that right.
    python = ["setpriv", "--bounding-set=-dac_override", sys.executable, "-c", script]
    shell = f"mount --bind storage out/disk && mount -t tmpfs none out/a && {shlex.join(python)}"
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("cannot mount")
    said = subprocess.check_output(["unshare", "-rm", "sh", "-c", shell], cwd=tmp_path, text=True)
    published, warning, refusal = said.splitlines()
    assert published == "new"
    assert warning.startswith(f"{out}/b is read-only")
    assert refusal == f"{out}/b: cannot be written to: Permission denied new"
    assert texts(tmp_path / "storage") == {"raw": "mine"}
    assert texts(out / "kept") == {"notes": "mine"}


def test_a_damaged_file_is_named_and_not_published(tmp_path, out, new):
    source = tmp_path / "new/derivatives/a/2"
    digests = {str(source): content_digest(source)}
    source.write_text("nex")
    with pytest.raises(dwiatlas.DwiatlasError, match="a/2: this work file was damaged"):
        publish(new, out, "build", digests)
    assert texts(out) == OLD
    assert not source.exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_stale_lock_is_named(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path, inside=True):
        (lock,) = tmp_path.iterdir()
        left = lock.read_text().replace(os.uname().nodename, "another-node")
    assert not lock.exists()
    lock.write_text(left)
    stale = pytest.raises(dwiatlas.InputError, match=f"no run is going on, delete {lock}$")
    with stale, locked(tmp_path, inside=True):
        pass
