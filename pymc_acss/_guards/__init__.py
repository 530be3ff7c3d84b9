"""What cannot be tested, and why.

A guard is a function. One named `refuse_…`, `check_…` or `require_…` raises, with the cause and a
remedy. One named `…_concerns` is for what is not sure, and returns `Concern`s.

A guard that could not run has not passed. Either kind then returns a note that says so.
"""
