"""Sharing toys that go through Python between this process and others that it starts.

This process works from the start, and another takes chunks only once it is ready, so a study never
waits for one to start. They are plain subprocesses: multiprocessing would run the user's script
again, and a pool could not be dropped at once while it is still starting.
"""

from __future__ import annotations

import collections
import contextlib
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import IO, Any

from wimpmass._util.arrays import Floats
from wimpmass.studies import checkpoint
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.parcels import Chunk, Finished, as_worker, pack
from wimpmass.studies.plan import StudyPlan

# Workers are started if the work left looks longer than their start takes.
_START_SECONDS, _LOOK_SECONDS = 1.5, 0.2

# Replies get standard output to themselves, so that a user's function may print. What the imports
# make lives to the end, so the garbage collector is spared searching it.
_WORKER = f"""
import gc, os, signal, sys
gc.disable()
signal.signal(signal.SIGINT, signal.SIG_IGN)
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
from {__name__} import serve
gc.freeze()
gc.enable()
serve(sys.stdin.buffer, replies)
"""
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def _send(stream: Any, message: object) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _identity(plan: StudyPlan) -> object:
    return checkpoint.TOY_FORMAT, plan.describe()


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """A worker's life: say which study arrived, then run chunks until the pipes close."""
    try:
        plan, points = pickle.load(requests)
        _send(replies, _identity(plan))
        with as_worker(points[0]):
            while True:
                chunk = pickle.load(requests)
                _send(replies, points[chunk.point].run(chunk.first, chunk.toys))
    except Exception as error:
        _send(replies, RuntimeError(repr(error)))
    finally:
        os._exit(0)  # in silence, also if the study's process was killed


class SharedWork:
    """`run` gives each chunk with its records. What a worker fails to do is done here."""

    def __init__(
        self, plan: StudyPlan, points: Sequence[MassPoint], chunks: Sequence[Chunk], cores: int
    ) -> None:
        self._plan, self._points, self._cores = plan, points, cores
        self._count, self._waiting = len(chunks), collections.deque(chunks)
        self._returned: queue.SimpleQueue[tuple[Chunk, Floats | None]] = queue.SimpleQueue()
        self._workers: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []
        self._ended, self._warned = threading.Event(), threading.Lock()

    def run(self) -> Finished:
        starter = threading.Thread(target=self._start_if_worthwhile, daemon=True)
        starter.start()
        try:
            for _ in range(self._count):
                own = self._take() if self._returned.empty() else None
                chunk, records = (own, None) if own else self._returned.get()
                if records is None:
                    records = self._points[chunk.point].run(chunk.first, chunk.toys)
                yield chunk, records
        finally:
            self._ended.set()
            starter.join()
            for process, _ in self._workers:
                process.kill()
            for _, feeder in self._workers:
                feeder.join()

    def _take(self) -> Chunk | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _start_if_worthwhile(self) -> None:
        start = time.monotonic()
        while self._cores > 1 and not self._ended.wait(_LOOK_SECONDS):
            left = len(self._waiting)
            begun = max(self._count - left, 1)  # the first may not have been taken yet
            if (time.monotonic() - start) * left > _START_SECONDS * begun:
                try:
                    self._start(min(self._cores - 1, left))
                except Exception as error:
                    self._warn(error)
                return

    def _start(self, count: int) -> None:
        parcel, identity = pack((self._plan, self._points)), _identity(self._plan)
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        while len(self._workers) < count and not self._ended.is_set():
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _WORKER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD | path,
            )
            feeder = threading.Thread(
                target=self._feed, args=(process, parcel, identity), daemon=True
            )
            feeder.start()
            self._workers.append((process, feeder))

    def _feed(self, process: Any, parcel: bytes, identity: object) -> None:
        def send(request: bytes) -> None:
            process.stdin.write(request)
            process.stdin.flush()

        def receive() -> Any:
            if isinstance(reply := pickle.load(process.stdout), Exception):
                raise reply
            return reply

        sent: collections.deque[Chunk] = collections.deque()
        with contextlib.suppress(OSError), process:
            try:
                send(parcel)
                # A function from a module is imported anew, without what was since changed in it.
                if receive() != identity:
                    raise RuntimeError("the study's functions give other values in a new process")
                while True:
                    # This thread waits long for the GIL, so the worker holds a chunk in reserve.
                    # Near the end it does not, since another core may be free for it sooner.
                    wanted = 2 if len(self._waiting) > 2 * self._cores else 1
                    while len(sent) < wanted and (chunk := self._take()):
                        sent.append(chunk)
                        send(pickle.dumps(chunk))
                    if not sent:
                        return
                    self._returned.put((sent[0], receive()))
                    sent.popleft()
            except Exception as error:
                self._warn(error)
                for chunk in sent:
                    self._returned.put((chunk, None))

    def _warn(self, error: Exception) -> None:
        if not self._ended.is_set() and self._warned.acquire(blocking=False):
            reason = "a worker died" if isinstance(error, EOFError | BrokenPipeError) else error
            logging.getLogger("wimpmass").warning("The study goes on with fewer cores: %s", reason)
