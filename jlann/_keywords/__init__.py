"""The words of text fields, and ranking by them. Only an index with `keywords=` imports this.

words        from a text to its words
run          the inverted lists of up to 65,536 texts
lists        the runs of a whole index, as it changes and in its file
bm25         the best rows for some words
"""
