"""From a user's arguments to a result. `minimize.py` takes an objective through the folders,
by way of `task.py` and `stages.py`:

`arguments/` checks it, `compiling/` traces it once, `running/` solves it, `results/` reports, and
`derivatives/` adds error bars and derivatives.
"""
