"""The worker process, as the sampling process sees it.

Jobs wait in a priority queue and run one at a time, the most urgent first. A job that raises an error or overruns its
deadline gives a `Failure`, and never stops the agent. A worker that has died or overrun is replaced.
"""

import asyncio
import ctypes
import gc
import itertools
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

from edge_agent.event import Event, Finding
from edge_agent.live.machine.actions import (
    Analyse,
    ApplyRetention,
    Calibrate,
    Failure,
    ImportFile,
    Job,
    ResultT,
    urgency,
)
from edge_agent.settings.station import Storage
from hw_drivers.errors import InputError
from hw_drivers.wording import reason

if TYPE_CHECKING:
    from edge_agent.live.worker.runner import JobRunner

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_log = logging.getLogger(__name__)
_QUEUE_LIMIT = 1024
_NICENESS = 5
"""When the two processes share a core, sampling goes first."""
_Queued = tuple[int, int, Job[Any], Callable[[Any], None]]
"""A job's urgency, its number in the order of arrival, the job, and the function that is given its result."""


@dataclass(frozen=True, slots=True)
class Deadlines:
    job_s: float = 120
    """This is enough for the largest record that can be read, on a busy machine."""
    rules_s: float = 15
    """An analysis with the user's rules gets less time, because a rule may loop while every line's jobs wait."""


class Worker:
    def __init__(self, storage: Storage, deadlines: Deadlines | None = None) -> None:
        self._storage, self._deadlines = storage, deadlines or Deadlines()
        self._pool = _new_pool()
        self._pid: int | None = None
        self._working = self._hurrying = False
        self._queue: asyncio.PriorityQueue[_Queued] = asyncio.PriorityQueue(_QUEUE_LIMIT)
        self._order = itertools.count()

    @property
    def waiting(self) -> int:
        return self._queue.qsize()

    async def warm(self, *, needs_archive: bool = True) -> None:
        """Opens the archive and compiles the analysis. Raises InputError if a needed archive cannot be used."""
        self._pid, self._working = await asyncio.wrap_future(self._pool.submit(os.getpid)), True
        await asyncio.wrap_future(self._pool.submit(_warm, self._storage, needs_archive))
        self._working = False

    def submit(self, job: Job[ResultT], done: Callable[[ResultT | Failure], None]) -> None:
        """Queues a job, whose result is later passed to `done`. When the queue is full, the new job fails."""
        try:
            self._queue.put_nowait((urgency(job), next(self._order), job, done))
        except asyncio.QueueFull:
            asyncio.get_running_loop().call_soon(done, Failure("too much work is waiting"))

    async def call(self, job: Job[ResultT]) -> ResultT | Failure:
        results: asyncio.Queue[ResultT | Failure] = asyncio.Queue(1)
        self.submit(job, results.put_nowait)
        return await results.get()

    async def run(self) -> None:
        while True:
            _, _, job, done = await self._queue.get()
            if self._hurrying and isinstance(job, Analyse | Calibrate | ImportFile):
                pass
            elif isinstance(job, Analyse) and job.final and job.line.rules:
                done(await self._analyse_with_rules(job))
            else:
                done(await self._attempt(job, self._deadlines.job_s))
            self._queue.task_done()

    def hurry(self) -> None:
        """From now on, drops unanswered the slow jobs that the next run can do. Whatever saves something is done."""
        self._hurrying = True

    async def drain(self) -> None:
        await self._queue.join()

    def close(self) -> None:
        if self._working:
            self._kill()
        self._pool.shutdown(cancel_futures=True)

    async def _analyse_with_rules(self, job: Analyse) -> tuple[Event, ...] | Failure:
        """If the analysis fails or overruns with the user's rule files, it is repeated without them."""
        if not isinstance(result := await self._attempt(job, self._deadlines.rules_s), Failure):
            return result
        without_rules = replace(job, line=job.line.model_copy(update={"rules": ()}))
        if isinstance(plain := await self._attempt(without_rules, self._deadlines.job_s), Failure):
            return plain
        message = f"The line's own rule files were left out, since the analysis failed with them: {result.reason}."
        finding = Finding(code="rules_skipped", station=job.line.ends[job.local_index].station, message=message)
        return tuple(event.model_copy(update={"findings": (*event.findings, finding)}) for event in plain)

    async def _attempt(self, job: Job[ResultT], deadline_s: float, *, again: bool = True) -> ResultT | Failure:
        try:
            if self._pid is None:
                await self.warm(needs_archive=False)
            self._working = True
            running = asyncio.wrap_future(self._pool.submit(_perform, self._storage, job))
            await asyncio.wait([running], timeout=deadline_s)
            self._working = False
            if running.done():
                return running.result()
            running.cancel()
            _log.error("%s took more than %g s; replacing the worker process", job.description, deadline_s)
            self._kill()
            self._replace()
            return Failure(f"it took more than {deadline_s:g} s")
        except BrokenProcessPool:
            _log.error("the worker process died; starting another")
            self._replace()
            return await self._attempt(job, deadline_s, again=False) if again else Failure("the worker process died")
        except Exception as error:  # one bad record, or a full disk, must not stop detection
            unexpected = not isinstance(error, OSError | ValueError)
            _log.error("%s failed: %s", job.description, reason(error), exc_info=unexpected)
            return Failure(reason(error))

    def _kill(self) -> None:
        for child in multiprocessing.active_children():
            if child.pid == self._pid:
                child.kill()

    def _replace(self) -> None:
        self._pool.shutdown(wait=False)
        self._pool, self._pid, self._working = _new_pool(), None, False


def _new_pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _live_as_long_as_the_agent)


def _live_as_long_as_the_agent() -> None:
    """Ignores Ctrl-C and systemd's signal, which reach the whole process group: open records must still be saved."""
    os.nice(_NICENESS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@cache
def _runner(storage: Storage) -> "JobRunner":
    # Imported here, so that the sampling process carries neither the analysis nor the database.
    from edge_agent.live.worker.runner import JobRunner

    return JobRunner(storage)


def _warm(storage: Storage, needs_archive: bool) -> None:
    try:
        runner = _runner(storage)
        gc.freeze()  # or each full collection would walk all that the imports made
        _keep_freed_memory()
        runner.open()
    except (InputError, OSError):
        if needs_archive:
            raise


def _perform(storage: Storage, job: Job[ResultT]) -> ResultT | Failure:
    result: ResultT | Failure = _runner(storage).perform(job)
    if isinstance(job, ApplyRetention):
        _return_memory()
    return result


def _keep_freed_memory() -> None:
    """Makes the C library reuse large arrays' memory. Fresh pages from the kernel cost a sixth of an analysis."""
    if option := getattr(ctypes.CDLL(None), "mallopt", None):
        option(_M_TRIM_THRESHOLD, 256 << 20)
        option(_M_MMAP_THRESHOLD, 32 << 20)


def _return_memory() -> None:
    """Makes the C library give back the memory that the analysis of a long record has freed."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
