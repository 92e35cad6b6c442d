"""Trials of the promise: an acknowledged record is on disk, once, and in every sink."""

slow = True
