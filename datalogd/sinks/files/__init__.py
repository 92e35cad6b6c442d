"""The code that the ``csv`` and ``jsonl`` sinks share.

The data files themselves say which records have been written. A hidden index only
says where in a file to look, and is rebuilt from the file if the two disagree.
"""
