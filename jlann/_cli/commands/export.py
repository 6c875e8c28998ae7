"""Write an index's ids, vectors and fields to a file."""

import os
from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags, indexes

EXAMPLES = ["jlann export docs.jlann -o docs.jsonl", "jlann export docs.jlann -o vectors.npy"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    about = "the file to write: .parquet, .jsonl, .csv, or .npy for the vectors alone"
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help=about)
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    from jlann._cli.exporting import WRITERS, Export
    from jlann._file.atomic import replacing

    if not (write := WRITERS.get(os.path.splitext(args.output)[1].lower())):
        raise ValueError(f"{args.output}: the name must end in one of {', '.join(WRITERS)}")
    files.check_output(args.output, [args.index])
    index = indexes.open_index(args)
    with console.bar("exporting", len(index), args.progress, unit=" rows") as bar, replacing(args.output) as file:
        write(Export(index, bar.update), file)
    console.say(f"{args.output}: {indexes.counted(len(index), index)}, {console.size(os.path.getsize(args.output))}")
