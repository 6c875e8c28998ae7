"""A collection: rows with their ids and fields, the segment that searches them, and everything that changes.

collection   the calls that change it, behind one lock
snapshot     one state of it, which searches read without that lock
changes      how a call makes the next snapshot; `records` is the same in the log
policy       when a merge or a checkpoint is due; `merge` does either beside the writer
disk         its file; `persist` is what the file holds
ids, id_map  callers' ids, and the rows that they name
"""
