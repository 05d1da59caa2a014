"""Real processes for tests of races, kills and full disks. They are forked, which is quick."""

import multiprocessing
import sys

import pytest

if sys.platform != "linux":
    pytest.skip("Only Linux forks safely.", allow_module_level=True)

import resource

FORK = multiprocessing.get_context("fork")


def run_together(*functions):
    """Run each function in a process of its own, and return the exit codes."""
    processes = [FORK.Process(target=function) for function in functions]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
        process.kill()
    return [process.exitcode for process in processes]


def on_a_full_disk(function, free_bytes=0):
    """Run `function` in a process whose files cannot grow beyond `free_bytes`. It must succeed."""

    def limited():
        sys.dont_write_bytecode = True  # a truncated .pyc file would break later imports
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, limits[1]))
        try:
            function()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)  # so that a traceback can be shown

    assert run_together(limited) == [0]
