"""The sketches' hash functions, on 64-bit words. They are fixed, so that sketches from any process can be merged."""

import numpy as np

from jlann._simd import Ints, Longs, Vec, Words, inline, kernel, load, popcount, splat, store, view
from jlann._simd.splitmix import STEP, Word, mix

LANES = 16
HALF = np.uint64(32)
ONE_POINT_ZERO = 0x3FF << 52  # as the bits of a float64
LOW_HALF = np.uint64(2**32 - 1)
MODULUS = 0b11011  # GF(2⁶⁴) is the polynomials modulo x⁶⁴ + x⁴ + x³ + x + 1


@inline
def sign(word: Word, cube: Word, word_mask: Word, cube_mask: Word) -> float:
    """A key's sign: the parity of the bits of (x, x³) that two random masks select.

    These are the columns of a BCH code's check matrix. No four distinct ones add up to zero, so a product of the
    signs of two or of four distinct keys has mean 0, which is all that the variance of a sketch depends on.
    """
    parity = popcount((word & word_mask) ^ (cube & cube_mask)) & 1
    return view(ONE_POINT_ZERO | parity << 63, np.float64)


@inline
def bucket(word: Word, low_factor: Word, high_factor: Word, offset: Word, width: int) -> int:
    """A pairwise independent position below `width`, by multiply-shift on the word's halves (Dietzfelbinger, 1996).

    The word is first scrambled, one to one, so that evenly spaced keys do not collide in step.
    """
    word = mix(word)
    hashed = (low_factor * (word & LOW_HALF) + high_factor * (word >> HALF) + offset) >> HALF
    return int(hashed * np.uint64(width) >> HALF)


def cubes(words: np.ndarray) -> np.ndarray:
    """x³ in GF(2⁶⁴), for each word x."""
    padded = np.zeros(len(words) + -len(words) % LANES, np.uint64)
    padded[: len(words)] = words
    _cube_in_place(padded.view(np.int64))
    return padded[: len(words)]


def fingerprints(texts: list[str], salt: int) -> np.ndarray:
    """A 64-bit word for each text, from its length and code points. Raises TypeError if one is not a str."""
    points = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), "<i4")
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    out = np.empty(len(texts), np.uint64)
    _fingerprints(points, lengths, salt, out)
    return out


@inline
def _times(left: Vec, right: Vec) -> Vec:
    """Products in GF(2⁶⁴), by Horner's rule on the bits of `right`. `>> 63` makes a mask of the top bit."""
    product = splat(np.int64(0), LANES)
    for _ in range(64):
        product = (product << 1) ^ ((product >> 63) & MODULUS) ^ ((right >> 63) & left)
        right <<= 1
    return product


@kernel
def _cube_in_place(words: Longs) -> None:
    for at in range(0, len(words), LANES):
        x = load(words, at, LANES)
        store(words, at, _times(x, _times(x, x)))


@kernel
def _fingerprints(points: Ints, lengths: Longs, salt: int, out: Words) -> None:
    start = 0
    for text in range(len(lengths)):
        word = mix(np.uint64(salt) + np.uint64(lengths[text]) * STEP)
        for at in range(start, start + lengths[text]):
            word = mix(word + np.uint64(points[at]) + STEP)
        out[text] = word
        start += lengths[text]
