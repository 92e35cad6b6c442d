"""Labels: from a record as it was sent to a record as people want it."""
