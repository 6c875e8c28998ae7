"""Compile the kernels now, so that no later run waits for them."""

import time
from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags

EXAMPLES = ["jlann warmup", "jlann warmup --all"]


def add_arguments(parser: ArgumentParser) -> None:
    help = "compile for every processor of this architecture, as for a container image"
    parser.add_argument("--all", action="store_true", help=help)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    from jlann._simd.cache import folder
    from jlann._simd.warmup import warm_up

    began = time.perf_counter()
    with console.waiting("compiling", args.progress):
        warm_up(all_levels=args.all)
    console.say(f"kernels are ready in {folder()} ({console.duration(time.perf_counter() - began)})")
