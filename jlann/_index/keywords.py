"""Checks on `keywords=` and `language=` that need more than the options themselves."""

from jlann._fitting.options import Options
from jlann._metadata import Batch, Fields
from jlann._stages.common.cells import NO_CELLS


def check_language(options: Options) -> None:
    """For a new index. One from a file needs its stemmer only when it meets a text."""
    if options.language is not None:
        from jlann._keywords.words import stemmer

        stemmer(options.language)


def check_keywords(options: Options, batch: Batch | None, count: int) -> None:
    """A build has all its rows at hand, so a keyword field that they lack is a slip."""
    fields = Fields(batch.schema if batch else {}, NO_CELLS)
    for name in options.keywords if count else ():
        try:
            fields.line_of(name)
        except ValueError as error:
            raise ValueError(f"keywords names an {error}") from None


def check_text(text: object, options: Options, fields: Fields, count: int) -> None:
    if not isinstance(text, str):
        raise TypeError(f"text must be a string, not {type(text).__name__}")
    if not options.keywords:
        raise ValueError("a search by text needs an index that was built with keywords, which name its text fields")
    if count and fields.schema.keys().isdisjoint(options.keywords):
        raise ValueError(f"no row has had a keyword field: those are {', '.join(map(repr, options.keywords))}")
