"""Recognise the kinks that are spelt with several operations.

Each rule restates what it finds, with the same values, in operations that the planner knows: `max`,
or one of the marked functions that it defines itself. `recognise` applies them all.
"""
