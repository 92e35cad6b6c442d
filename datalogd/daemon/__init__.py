"""Configuration, assembly and reloading: the only place where the parts meet."""
