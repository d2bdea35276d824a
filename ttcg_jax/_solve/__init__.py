"""From a user's arguments to a result. Start at `minimize.py`.

`arguments/` checks the call, `compiling/` traces its functions, `running/` runs the solver,
`results/` reports, and `derivatives/` adds error bars and derivatives. `constraints/` wraps the
solver in an augmented Lagrangian. `stages.py` takes a `Task` through these steps.
"""
