"""PyTensor graphs evaluated on batches with NumPy, with nothing to compile."""
