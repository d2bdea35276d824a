"""Constraints, by a safeguarded augmented Lagrangian. `solve.py` is the place to start.

`forms.py` reads what a user gives, and `stack.py` traces it. Each outer iteration minimizes the
function of `merit.py`, until `inner.py` pauses the solver. Then `scales.py` measures the problem at
the new point, and `outer.py` decides what follows.
"""
