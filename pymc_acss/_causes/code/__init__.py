"""The changed lines of a PyMC model.

`script` spells tensors, `edit` holds a variable's line, and `lines` makes each kind of change.
"""
