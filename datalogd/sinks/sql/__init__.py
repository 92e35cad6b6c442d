"""The tables and the writing code that the ``sqlite`` and ``postgres`` sinks share."""
