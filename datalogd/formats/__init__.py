"""File formats, read and written, for sinks and the command line alike."""
