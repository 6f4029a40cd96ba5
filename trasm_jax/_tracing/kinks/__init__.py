"""Turn `abs`, `max` and `min` into rows, which the iteration solves exactly.

`facts` reads the program forwards, `plan` reads it backwards to see how each value is used, and
`lift` runs it with the kinks replaced. `jam` names a kink that had to stay.
"""
