"""A PyMC model read as a likelihood: parameters, data, derivatives, structure, refusals."""
