"""From a text to its words. Saved indexes hold the words' hashes, so these rules are part of the file format.

A text is cut at white space into *chunks*, and each distinct chunk is analysed once.
"""

import re
import threading
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from hashlib import blake2b
from itertools import pairwise

from jlann._base.extras import require

_JOINERS = "_.-@'/:"
# Scripts without spaces between words, and Korean, whose words carry their particles: how their letters' names begin.
_UNSPACED = ("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "HANGUL", "THAI", "LAO", "KHMER", "MYANMAR")
_LONGEST_KEPT = 64  # characters, of a query's chunk whose words are remembered


class _Table(dict[int, str]):
    """For `str.translate`: it works out each character's entry at first sight."""

    def __init__(self, entry: Callable[[str], str]) -> None:
        self._entry = entry

    def __missing__(self, code: int) -> str:
        return self.setdefault(code, self._entry(chr(code)))


def _plain(character: str) -> str:
    """Without what cannot be seen, such as a soft hyphen, and with one form of apostrophe and of hyphen."""
    if same := {"\u200b": " ", "\u2019": "'", "\u2010": "-", "\u2011": "-"}.get(character):
        return same
    is_unseen = unicodedata.category(character) == "Cf" or "VARIATION SELECTOR" in unicodedata.name(character, "")
    return "" if is_unseen else character


def _class_of(character: str) -> str:
    """w: a letter or digit. u: a letter of an unspaced script. m: a combining mark. j: a joiner."""
    category = unicodedata.category(character)[0]
    if category == "L" and unicodedata.name(character, "").startswith(_UNSPACED):
        return "u"
    return "j" if character in _JOINERS else {"L": "w", "N": "w", "M": "m"}.get(category, " ")


_PLAIN, _CLASSES = _Table(_plain), _Table(_class_of)
_STRETCH = re.compile(r"(w[wm]*(?:j+w[wm]*)*)|u[um]*")  # these three are matched against the characters' classes
_PART, _CHARACTER = re.compile(r"w[wm]*"), re.compile(r"um*")


def words_of(chunk: str, language: str | None, is_query: bool = False) -> list[str]:
    """A compound such as "v2.3.1" gives its parts and itself. Unspaced text gives each pair of characters.

    A row's text gives its single characters too, so that a query of only one can find it.
    """
    stem = stemmer(language)
    if chunk.isascii():
        if (chunk := chunk.lower()).isalnum():
            return [stem(chunk)]
    else:
        chunk = unicodedata.normalize("NFKD", chunk.translate(_PLAIN)).casefold()
        chunk = unicodedata.normalize("NFKC", chunk.replace("i\u0307", "i"))  # the Turkish İ folds to that pair
    classes, words = chunk.translate(_CLASSES), list[str]()
    for stretch in _STRETCH.finditer(classes):
        start, stop = stretch.span()
        pieces = [
            chunk[slice(*one.span())] for one in (_PART if stretch[1] else _CHARACTER).finditer(classes, start, stop)
        ]
        if stretch[1]:
            words += map(stem, pieces)
            if len(pieces) > 1 and not _is_prose(whole := chunk[start:stop]):
                words.append(whole)
        else:
            words += map("".join, pairwise(pieces))
            words += pieces * (len(pieces) == 1 or not is_query)
    return words


def _is_prose(compound: str) -> bool:
    """Such as "boundary-layer" or "wing's", which others write without the joiner."""
    return not any(character.isdigit() or character in "_.@/:" for character in compound)


def hash_of(word: str) -> int:
    """Of 64 bits, so that the chance of any two being equal among ten million words is three in a million."""
    return int.from_bytes(blake2b(word.encode(), digest_size=8).digest(), "little", signed=True)


def query_words(text: str, language: str | None) -> list[int]:
    """The hashes of a query's words, with their repeats."""
    return [
        word
        for chunk in text.split()
        for word in (_kept_hashes if len(chunk) <= _LONGEST_KEPT else _hashes)(chunk, language)
    ]


def _hashes(chunk: str, language: str | None) -> tuple[int, ...]:
    return tuple(map(hash_of, words_of(chunk, language, is_query=True)))


_kept_hashes = lru_cache(1 << 14)(_hashes)
_this_thread = threading.local()  # a stemmer must not be shared between threads


def stemmer(language: str | None) -> Callable[[str], str]:
    if language is None:
        return str
    stemmers = vars(_this_thread)
    if language not in stemmers:
        snowball = require("Stemmer", "stem", f"an index with language={language!r}")
        if language not in snowball.algorithms():
            raise ValueError(f"unknown language {language!r}: choose from {', '.join(snowball.algorithms())}")
        stemmers[language] = snowball.Stemmer(language, 0).stemWord
    return stemmers[language]
