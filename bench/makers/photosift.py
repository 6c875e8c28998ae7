"""A million SIFT descriptors from wallpaper photographs: like the standard sift-128."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bench.makers.layout import QUERIES, shuffled, write_set
from bench.makers.packages import debian, needed

PACKAGES = (
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
    "mate-backgrounds",
    "plasma-workspace-wallpapers",
    "ukui-wallpapers",
)
ROWS = 1_000_000
MIN_BYTES = 200_000  # smaller files are thumbnails and plain gradients
MAX_WIDTH = 3000


def _scene(path: Path) -> str:
    """Plasma keeps SCENE/contents/images/WxH.jpg; the others keep SCENE.jpg or SCENE_WxH.jpg."""
    return path.parents[2].name if "contents" in path.parts else re.sub(r"_\d+x\d+$", "", path.stem)


def photographs() -> list[Path]:
    """The largest file of each scene. Several sizes of one scene would give near-duplicates, which are easy to find."""
    scenes = defaultdict(list)
    for package in PACKAGES:
        for path in sorted(debian(package).rglob("*.jpg")):
            if not path.is_symlink() and path.stat().st_size > MIN_BYTES:
                scenes[_scene(path)].append(path)
    return [max(files, key=lambda path: path.stat().st_size) for files in scenes.values()]


def descriptors(path: Path) -> np.ndarray:
    cv2 = needed("cv2", "opencv-python-headless")
    grey = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    height, width = grey.shape
    if width > MAX_WIDTH:
        grey = cv2.resize(grey, (MAX_WIDTH, height * MAX_WIDTH // width), interpolation=cv2.INTER_AREA)
    _, found = cv2.SIFT_create(nfeatures=70_000, contrastThreshold=0.008).detectAndCompute(grey, None)
    return np.empty((0, 128), np.uint8) if found is None else found.astype(np.uint8)


def distinct(rows: np.ndarray) -> np.ndarray:
    """Rows of bytes in lexical order, each once."""
    _, firsts = np.unique(rows.view(np.dtype((np.void, rows.shape[1]))), return_index=True)
    return rows[firsts]


def make() -> None:
    needed("cv2", "opencv-python-headless")  # before fetching the photographs
    rows = distinct(np.vstack([descriptors(path) for path in tqdm(photographs(), "SIFT", disable=None)]))
    rows = rows[shuffled(len(rows))[: QUERIES + ROWS]]
    write_set("photosift-128-euclidean", rows[QUERIES:], rows[:QUERIES])
