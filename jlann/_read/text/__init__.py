"""Lines and numbers in text, as CSV and JSON need them too, and files of word vectors."""
