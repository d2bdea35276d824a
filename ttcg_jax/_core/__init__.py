"""The solver. `rounds.py` is the place to start: it alternates `descent/` and `curvature/`.

Nothing here knows about objectives, drivers, test problems or the command line.
"""
