"""Pydra inside a running event loop, which is where a notebook runs its cells."""

import asyncio
import multiprocessing
import os
import threading
from pathlib import Path

from notebook_cell import interrupt_cell


def test_pydra_builds_the_same_atlas_and_leaves_the_callers_loop_alone(study, reference):
    threads = set()

    async def cell():
        loop, folder = asyncio.get_running_loop(), Path.cwd()
        other = asyncio.create_task(asyncio.sleep(0, "the caller's task"))
        study.build(engine="pydra", progress=lambda *_: threads.add(threading.current_thread()))
        assert (asyncio.get_running_loop(), Path.cwd()) == (loop, folder)
        assert loop.get_exception_handler() is None
        assert asyncio.all_tasks() == {asyncio.current_task(), other}
        return await other

    assert asyncio.run(cell()) == "the caller's task"
    assert study.files() == reference
    assert threads == {threading.current_thread()}
    assert "PYDRA_HASH_CACHE" not in os.environ


def test_ctrl_c_stops_pydra_and_its_workers_quietly(study, capfd, caplog):
    threads, workers = set(threading.enumerate()), []

    def workers_are_busy():
        workers[:] = multiprocessing.active_children()
        return workers and list(study.work.rglob("*.nii.gz"))

    interrupt_cell(lambda: study.build(engine="pydra", nprocs=2), when=workers_are_busy)
    assert not any(worker.is_alive() for worker in workers)
    assert set(threading.enumerate()) == threads
    assert not study.out.exists()
    assert (capfd.readouterr().err, caplog.text) == ("", "")
