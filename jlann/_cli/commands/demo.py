"""Index a sample of Fashion-MNIST, and show neighbours, recall and latency."""

import time
from argparse import ArgumentParser, Namespace

import numpy as np

import jlann
from jlann import _sample
from jlann._cli import console, flags, queries, scoring

EXAMPLES = ["jlann demo"]
K = 10
WARM_UP_ROWS = 1000  # the fewest that get buckets
SHOWN_QUERIES = (0, 1, 2)
SHOWN_NEIGHBOURS = 4
_SHADES = " .:-=+*#%@"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    train, test = _sample.load("train"), _sample.load("test")
    with console.waiting("loading or compiling kernels", args.progress):
        jlann.Index.build(train.pixels[:WARM_UP_ROWS], metric="l2")
    began = time.perf_counter()
    index = jlann.Index.build(train.pixels, metric="l2", progress=console.wants_progress(args.progress))
    took = console.duration(time.perf_counter() - began)
    print(f"Indexed {len(index):,} Fashion-MNIST images of {index.dim} pixels in {took}.")
    print(f"{_sample.CREDIT}\n\nImages that the index has not seen, and their nearest neighbours:")

    for row in SHOWN_QUERIES:
        hits = index.search(test.pixels[row], k=SHOWN_NEIGHBOURS)
        cards = [[*_picture(test.pixels[row]), test.labels[row], f"query {row}", ""]]
        for id, distance in zip(hits.ids, hits.distances, strict=True):
            cards.append([*_picture(train.pixels[id]), train.labels[id], f"id {id}", f"distance {distance:.0f}"])
        print()
        for line in zip(*cards, strict=True):
            print("  ".join(f"{part:^14}" for part in line).rstrip())

    trial = scoring.Trial(index, queries.from_rows(test.pixels, index), K, progress=args.progress)
    truth = trial.exact_truth()
    print(f"\nRecall and latency on {len(test.pixels)} such queries, against exact search:\n")
    print(scoring.table([trial.score(effort, truth) for effort in scoring.SWEEP], K))
    print("\nNext, with your own vectors: jlann build INPUT -o INDEX, then jlann query INDEX QUERIES")


def _picture(pixels: np.ndarray) -> list[str]:
    """A 28 by 28 image as 7 lines of 14 characters."""
    brightness = pixels.reshape(7, 4, 14, 2).mean(axis=(1, 3))
    levels = np.rint(brightness / brightness.max() * (len(_SHADES) - 1)).astype(int)
    return ["".join(_SHADES[level] for level in line) for line in levels]
