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


def run_jobs(
    jobs: Sequence[Job], workers: int | None, cluster: Cluster, device: torch.device | str = "cpu"
) -> Outcomes:
    """Yield each job's index with its result or its exception, as the job ends.

    Every job runs on one thread, so that its result does not depend on where it ran. `device` is
    where the jobs compute. By default there is a worker for each core, or for each GPU in use.
    """
    device = torch.device(device)
    on_gpus = device == torch.device("cuda")  # with no GPU named, the workers take them in turn
    if cluster is not None:
        return _on_cluster(jobs, cluster, on_gpus)
    if workers is None and device.type == "cuda":
        workers = max(torch.cuda.device_count(), 1) if on_gpus else 1
    count = check_count("workers", usable_cores() if workers is None else workers)
    if count == 1:
        return enumerate(map(_attempt, jobs))
    return _in_processes(jobs, min(count, len(jobs)), on_gpus)


def _attempt(job: Job, gpu_turn: int | None = None) -> Any:
    """The job's result or exception. Selecting a GPU opens a CUDA context, so CPU jobs do not."""
    try:
        if gpu_turn is not None and torch.cuda.is_available():
            torch.cuda.set_device(gpu_turn % torch.cuda.device_count())
        with one_thread(), threadpool_limits(1):
            return job()
    except Exception as error:
        return error


def _in_processes(jobs: Sequence[Job], count: int, on_gpus: bool) -> Outcomes:
    # Each process has its own pool, since a process that dies fails every job in its pool.
    pools = [ProcessPoolExecutor(1) for _ in range(count)]
    waiting = [(index, 1) for index in reversed(range(len(jobs)))]
    idle = list(range(count))
    running: dict[Future[Any], tuple[int, int, int]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                (index, tries), worker = waiting.pop(), idle.pop()
                future = pools[worker].submit(_attempt, jobs[index], worker if on_gpus else None)
                running[future] = index, tries, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, tries, worker = running.pop(future)
                idle.append(worker)
                if isinstance(future.exception(), BrokenProcessPool):
                    pools[worker] = ProcessPoolExecutor(1)
                    if tries < _TRIES:
                        waiting.append((index, tries + 1))
                        continue
                yield index, future.exception() or future.result()
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _on_cluster(jobs: Sequence[Job], cluster: Cluster, on_gpus: bool) -> Outcomes:
    try:
        import distributed
    except ImportError as error:
        raise ImportError("A cluster needs Dask. Install torchdemand's 'dask' extra.") from error
    with ExitStack() as stack:
        client = cluster
        if not isinstance(cluster, distributed.Client):
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        futures = {
            client.submit(_on_worker, job, on_gpus, pure=False): i for i, job in enumerate(jobs)
        }
        stack.callback(lambda: client.cancel(list(futures)))
        for future in distributed.as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), future.exception() or future.result()


def _on_worker(job: Job, on_gpus: bool) -> Any:
    """Run a job on a Dask worker. The workers of one host take its GPUs in turn."""
    import distributed

    address, gpu_turn = distributed.get_worker().address, None
    if on_gpus and torch.cuda.device_count() > 1:
        host = address.rpartition(":")[0]
        peers = distributed.get_client().nthreads()
        gpu_turn = sorted(a for a in peers if a.rpartition(":")[0] == host).index(address)
    with _ONE_AT_A_TIME:
        return _attempt(job, gpu_turn)
