"""A user's model, read as a likelihood and taken past every guard.

`reading.py` lists the steps. A `NullModel` is the model without its data's values, and is kept
between calls: a `ModelForEstimate` without a posterior, and a `ModelForDraw` with one. A
`ModelWithData` pairs either with one data set, and a `ModelWithIncompleteData` pairs a
`ModelForDraw` with data that still have missing or censored values.
"""
