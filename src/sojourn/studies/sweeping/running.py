"""Where chunks are solved: in this thread, on a pool of threads, or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

from sojourn.errors import ConvergenceError, ModelError
from sojourn.studies.sweeping.chunks import Chunk
from sojourn.studies.sweeping.plan import Plan
from sojourn.validation import numbers
from sojourn.validation.keys import shown

MAX_THREADS = 1024
_CONNECT_SECONDS = 10
_AHEAD = 4  # chunks in hand for each thread
_LEAST_AHEAD_ON_CLUSTER = 32  # workers may join later


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return numbers.count(threads, "threads", 1, MAX_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solved_chunks(plan: Plan, starts: Sequence[int], scheduler: Any, threads: int) -> Generator[Chunk, None, None]:
    """The chunks that begin at `starts`, in order. Closing the generator abandons the rest."""
    tasks = (partial(plan.solver.solve, plan.chunk_points(start)) for start in starts)
    if scheduler is not None:
        yield from _on_cluster(tasks, scheduler)
    elif threads == 1 or plan.solver.batch is None:  # single solves hold the GIL, so threads would only contend
        yield from (task() for task in tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from _in_order(tasks, pool.submit, _AHEAD * threads)


def _in_order(tasks: Iterator[Any], submit: Callable[[Any], Any], ahead: int) -> Iterator[Chunk]:
    waiting: deque[Any] = deque()
    try:
        for task in tasks:
            waiting.append(submit(task))
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def _on_cluster(tasks: Iterator[Any], scheduler: Any) -> Iterator[Chunk]:
    try:
        import distributed
    except ImportError:
        raise ModelError(
            "a sweep on a cluster needs Dask, which is not installed. In a clone of Sojourn, run: "
            'pip install ".[cluster]"'
        ) from None
    with nullcontext(scheduler) if isinstance(scheduler, distributed.Client) else _connect(scheduler) as client:
        try:
            ahead = max(_AHEAD * sum(client.nthreads().values()), _LEAST_AHEAD_ON_CLUSTER)
            yield from _in_order(tasks, lambda task: client.submit(_run, task, pure=False), ahead)
        except (distributed.KilledWorker, CancelledError, OSError) as error:
            raise ConvergenceError(f"the cluster could not finish the sweep: {error}") from error


def _run(task: Callable[[], Chunk]) -> Chunk:
    """Dask names a task by the text of its function, which for a partial would spell out every point."""
    return task()


def _connect(address: Any) -> Any:
    from distributed import Client

    if not (isinstance(address, str) and address.strip()):
        raise ModelError(f"scheduler must be a Dask client or an address, as in tcp://HOST:8786; got {shown(address)}")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot reach a Dask scheduler at {shown(address)}: {error}") from None
