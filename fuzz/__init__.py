"""Coverage-guided fuzzing of all that reads a device's bytes.

From the top of the source tree::

    pip install --editable '.[fuzz]'
    python -m fuzz                        # each target for ten minutes
    python -m fuzz ldep --seconds 60
    python -m fuzz ldep --replay build/fuzz/ldep/findings/NAME
    python -m fuzz.linear                 # the cost of the worst noise, at two sizes
"""
