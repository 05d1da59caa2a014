"""Running independent jobs here, in local processes, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from typing import Any

import torch
from loky import ProcessPoolExecutor
from loky.process_executor import BrokenProcessPool
from threadpoolctl import threadpool_limits

from torchdemand.core.threads import one_thread, usable_cores
from torchdemand.errors import check_count

Cluster = Any  # a Dask client, a scheduler's address, or None
Job = Callable[[], Any]
Outcomes = Iterator[tuple[int, Any]]

_TRIES = 2
# Limits on threads and the current GPU belong to the process, so a worker's jobs take turns.
_ONE_AT_A_TIME = threading.Lock()


def run_jobs(jobs: Sequence[Job], workers: int | None, cluster: Cluster) -> Outcomes:
    """Each job's index with its result or its exception, as it ends.

    Every job runs on one thread, so that its result does not depend on where it ran.
    """
    if cluster is not None:
        return _on_cluster(jobs, cluster)
    count = (torch.cuda.device_count() or usable_cores()) if workers is None else workers
    if check_count("workers", count) == 1:
        return enumerate(map(_attempt, jobs))
    return _in_processes(jobs, min(count, len(jobs)))


def _attempt(job: Job, slot: int | None = None) -> Any:
    if slot is not None and torch.cuda.is_available():
        torch.cuda.set_device(slot % torch.cuda.device_count())
    try:
        with one_thread(), threadpool_limits(1):
            return job()
    except Exception as error:
        return error


def _in_processes(jobs: Sequence[Job], count: int) -> Outcomes:
    # A pool per process: one that dies then takes only its own job with it.
    pools = [ProcessPoolExecutor(1) for _ in range(count)]
    waiting = [(index, 1) for index in reversed(range(len(jobs)))]
    idle = list(range(count))
    running: dict[Future[Any], tuple[int, int, int]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                (index, tries), slot = waiting.pop(), idle.pop()
                running[pools[slot].submit(_attempt, jobs[index], slot)] = index, tries, slot
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, tries, slot = running.pop(future)
                idle.append(slot)
                if isinstance(future.exception(), BrokenProcessPool):
                    pools[slot] = ProcessPoolExecutor(1)
                    if tries < _TRIES:
                        waiting.append((index, tries + 1))
                        continue
                yield index, future.exception() or future.result()
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _on_cluster(jobs: Sequence[Job], cluster: Cluster) -> Outcomes:
    try:
        import distributed
    except ImportError as error:
        raise ImportError("A cluster needs Dask. Install torchdemand's 'dask' extra.") from error
    with ExitStack() as stack:
        client = cluster
        if not isinstance(cluster, distributed.Client):
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        futures = {client.submit(_on_worker, job, pure=False): i for i, job in enumerate(jobs)}
        stack.callback(lambda: client.cancel(list(futures)))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), future.exception() or future.result()


def _on_worker(job: Job) -> Any:
    import distributed

    worker, slot = distributed.get_worker(), None
    if torch.cuda.device_count() > 1:
        host = worker.address.rpartition(":")[0]
        peers = distributed.get_client().nthreads()
        slot = sorted(a for a in peers if a.rpartition(":")[0] == host).index(worker.address)
    with _ONE_AT_A_TIME:
        return _attempt(job, slot)
