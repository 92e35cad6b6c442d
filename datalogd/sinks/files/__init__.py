"""What the sinks that write text files share.

The files themselves say which records have been written. A hidden index only
tells where in a file to look, and is made again whenever the two disagree.
"""
