"""What the stopping rule is told after a round of an `Index`'s search: each feature's place among the sixteen.

The *list* is the best rows so far, and the *limit* is the key of its last row. Its *depth* is how far its rows lie
inside the limit on average. Keys are taken against the limit, so that most features mean the same at any scale of the
data. The rule gets the binary logarithm of all but the last. A saved rule refers to all of this.
"""

# The search so far.
EFFORT = 0
LIST_SIZE = 1
SCALE = 2  # 1 / limit
DEPTH = 3

# How much the list has improved.
ENTRIES_IN_LAST_HALF = 4  # of the effort, as a share of the list
ENTRIES_IN_LAST_THREE_QUARTERS = 5
FALL_OF_LIMIT = 6  # in the last half of the effort, against the depth

# How much worse the next bucket's score is.
RISE_FROM_FIRST_BUCKET = 7
RISE_IN_LAST_HALF = 8

# What lies around the query. The lead is what the search would go on with: a centre, or a row whose links are open.
NEAREST_CENTRE = 9
LEAD = 10
GAP_TO_LEAD = 11  # from the limit, against the depth
DISTANCE_FROM_MEAN = 12  # of all rows

# The next bucket.
SPREAD = 13
DEPTH_IN_BUCKET = 14  # the list's depth, against the range of that bucket's keys
COSINE_TO_ENTER = 15  # that a typical row of it must have with the query, seen from its centre, times 8
