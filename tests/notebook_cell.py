"""Interrupting a call as a notebook's stop button does."""

import asyncio
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from study import wait_until


def interrupt_cell(call, when):
    """Run `call` in a running loop, send SIGINT once `when()` holds, and expect it to end so."""

    def press():
        try:
            wait_until(when)
        finally:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    async def cell():
        with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as user:
            pressed = user.submit(press)
            call()
        pressed.result()
        await asyncio.sleep(0)

    # Like Jupyter, and unlike `asyncio.run`, this lets SIGINT raise KeyboardInterrupt.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with closing(asyncio.new_event_loop()) as loop:
            loop.run_until_complete(cell())
    finally:
        signal.signal(signal.SIGINT, before)
