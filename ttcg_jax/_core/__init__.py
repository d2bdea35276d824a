"""The solver. `rounds.py` is the place to start: it alternates `descent/` and `curvature/`.

Nothing here knows how an objective is traced, or which interface drives the solve.
`docs/architecture.md` has a diagram, and `docs/glossary.md` defines the words of our own.
"""
