"""A journal that release 1.0.0 wrote under labels."""
