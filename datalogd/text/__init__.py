"""Records as text, for files, brokers and the command line alike."""
