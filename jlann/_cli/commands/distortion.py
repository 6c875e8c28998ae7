"""Show each projection's error and speed on your vectors, beside the bounds."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags, sources
from jlann._cli.values import flag_type, whole_number

EXAMPLES = ["jlann distortion rows.npy --reduce-to 64 --plot errors.png"]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--reduce-to",
        type=flag_type(whole_number(1, or_auto=True)),
        metavar="N",
        help="the dimension after the projection (a quarter of the input's, up to 256)",
    )
    parser.add_argument("--seed", type=flag_type(whole_number(0)), default=0, metavar="N", help="the random seed (0)")
    flags.add_plot(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser)


def run(args: Namespace) -> None:
    from jlann import _distortion

    files.check_plot(args.plot, args.inputs)
    source = sources.open_rows(args, offers_keep=False)
    with sources.locating(source), console.waiting("projecting", args.progress):
        report = _distortion.measure(source.vectors, args.reduce_to, args.seed, neighbours=bool(args.plot))
    print(_distortion.table(report))
    if args.plot:
        _distortion.plot(report, args.plot)
