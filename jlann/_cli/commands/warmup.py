"""Compile the kernels now, so that no later run waits for them."""

import os
import time
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from jlann._cli import console, flags

EXAMPLES = ["jlann warmup"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    from jlann._simd.cache import folder
    from jlann._simd.warmup import warm_up

    with suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
    if not os.access(folder(), os.W_OK | os.X_OK):
        raise OSError(f"kernels cannot be kept in {folder()}: set JLANN_CACHE_DIR to a folder that can be written")
    began = time.perf_counter()
    with console.waiting("compiling", args.progress):
        warm_up()
    console.say(f"kernels are ready in {folder()} ({console.duration(time.perf_counter() - began)})")
