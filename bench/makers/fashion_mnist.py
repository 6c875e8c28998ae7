"""Fashion-MNIST from Debian's dataset-fashion-mnist."""

import gzip
import struct

import numpy as np

from bench.makers.layout import write_set
from bench.makers.packages import debian


def images(part: str) -> np.ndarray:
    """The pixels of the "train" or "t10k" part, an image a row."""
    folder = debian("dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"
    with gzip.open(folder / f"{part}-images-idx3-ubyte.gz") as file:
        _magic, count, height, width = struct.unpack(">4I", file.read(16))
        return np.frombuffer(file.read(), np.uint8).reshape(count, height * width)


def make() -> None:
    write_set("fashion-mnist-784-euclidean", images("train"), images("t10k"))
