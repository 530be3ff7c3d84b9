"""PyTensor graphs evaluated on batches with NumPy, with nothing to compile.

`rewrite` prepares a graph. `recording` turns each of its nodes into a call, by the rules in
`operations`. A `Tape` runs the calls, on values laid out as `batches` describes.
"""
