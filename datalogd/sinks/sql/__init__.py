"""What the ``sqlite`` and ``postgres`` sinks share: one layout, and one way in."""
