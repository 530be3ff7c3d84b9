"""From a check that rejects to its likely causes. Nothing here bears on the p-value.

`cause.py` says what a cause declares, `families/` has the causes, and `explain.py` ranks them.
"""
