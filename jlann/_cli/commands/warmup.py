"""Compile the kernels now, so that no later run waits for them."""

import time
from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    from jlann._simd.cache import folder
    from jlann._warmup import warm_up

    began = time.perf_counter()
    with console.waiting("compiling", args.progress):
        warm_up()
    if not any(folder().glob("*.o")):
        raise OSError(f"the kernels cannot be kept in {folder()}: set JLANN_CACHE_DIR to a folder that can be written")
    console.say(f"kernels are ready in {folder()} ({time.perf_counter() - began:.1f} s)")
