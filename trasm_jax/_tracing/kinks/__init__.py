"""Turn kinks into rows, which the iteration solves exactly.

`facts` reads the program forwards, `plan` reads it backwards to see how each value is used, and
`lift` runs it with the kinks replaced. `remaining` finds the kinks that are left. Before all that,
`rules/` restates norms, eigenvalues, sorts and branches in operations that these know.
"""
