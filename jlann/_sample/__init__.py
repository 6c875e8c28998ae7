"""A few thousand real Fashion-MNIST images, for the demo. NOTICE has their source and licence."""

from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np

CREDIT = "Fashion-MNIST is by Xiao, Rasul and Vollgraf; copyright 2017 Zalando SE, MIT licence."
CLASSES = ("T-shirt/top", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "ankle boot")


class Images(NamedTuple):
    pixels: np.ndarray  # uint8, a row of 28 × 28 for each image
    labels: list[str]


def load(part: Literal["train", "test"]) -> Images:
    with files(__name__).joinpath("fashion-mnist.npz").open("rb") as file, np.load(file) as arrays:
        return Images(arrays[part], [CLASSES[label] for label in arrays[f"{part}_labels"]])
