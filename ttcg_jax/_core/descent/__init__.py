"""The descent: one evaluation a trip, and no verdicts. `trip.py` is the place to start."""
