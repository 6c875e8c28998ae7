"""64-bit perceptual hashes of a million square crops of wallpaper photographs.

Crops that almost coincide get almost the same hash, so the set has near-duplicates as a collection of images does.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from tqdm import tqdm

from bench.makers.layout import QUERIES, drawn, write_set
from bench.makers.packages import needed
from bench.makers.photosift import photographs

ROWS = 1_000_000
SIDE, FREQUENCIES = 32, 8
HEIGHTS = (128, 181, 256, 362, 512, 724)  # to which a photograph is shrunk, so a crop is 1/4 to 1/23 of its height
LEAST_CONTRAST = 4  # standard deviation in grey levels; a plainer crop's hash is that of its noise
COSINES = np.cos(np.pi * np.arange(FREQUENCIES)[:, None] * (np.arange(SIDE) + 0.5) / SIDE).astype(np.float32)


def hashes(crops: np.ndarray) -> np.ndarray:
    """pHash: a bit for each of the 8 × 8 lowest cosine frequencies, set if it is above their median."""
    low = (COSINES @ crops @ COSINES.T).reshape(len(crops), FREQUENCIES**2)
    return low > np.median(low, axis=1, keepdims=True)


def crops(path: Path, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """At each scale, those of `count` different random crops that are not plain."""
    cv2 = needed("cv2", "opencv-python-headless")
    grey = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    for height in HEIGHTS:
        small = cv2.resize(grey, (height * grey.shape[1] // grey.shape[0], height), interpolation=cv2.INTER_AREA)
        windows = sliding_window_view(small, (SIDE, SIDE))
        places = rng.permutation(windows.shape[0] * windows.shape[1])[:count]
        some = windows[np.divmod(places, windows.shape[1])].astype(np.float32)
        yield some[some.std(axis=(1, 2)) >= LEAST_CONTRAST]


def make() -> None:
    needed("cv2", "opencv-python-headless")  # before fetching the photographs
    paths, rng = photographs(), np.random.default_rng(0)
    count = 2 * ROWS // (len(paths) * len(HEIGHTS))
    rows = [hashes(some) for path in tqdm(paths, "hashing", disable=None) for some in crops(path, count, rng)]
    rows = drawn(np.vstack(rows), QUERIES + ROWS)
    write_set("phash-64-hamming", rows[QUERIES:], rows[:QUERIES])
