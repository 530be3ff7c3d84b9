"""Whether the findings matter to the user's estimates. Nothing here bears on the p-value.

`assess.py` reads as the method, and `docs/impact.md` describes it.
"""
