"""Constraints, by an augmented Lagrangian around the solver. `solve.py` is the place to start.

`forms.py` reads what a user gives, and `stack.py` traces it. Each round minimizes `merit.py`, and
`schedule.py` decides on the next, with the scales that `scales.py` finds.
"""
