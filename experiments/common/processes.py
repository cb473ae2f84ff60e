"""Measurements in a process of their own, which has imported the package and run nothing."""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import vp_sionna as vp

Result = TypeVar("Result")


def in_new_process(function: Callable[..., Result], *arguments: Any, **named: Any) -> Result:
    """Each process is forked from one that has only imported, which saves that time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["vp_sionna.sweeping.run"])
    with ProcessPoolExecutor(1, context) as process:
        return process.submit(function, *arguments, **named).result()


def timed_sweep(form: str = "", **options: Any) -> tuple[float, vp.Results]:
    """The seconds that `vp.sweep` takes in this form, and its results."""
    os.environ["VP_SIONNA_FORM"] = form
    started = time.perf_counter()
    results = vp.sweep(progress=False, **options)
    return time.perf_counter() - started, results
