"""The changed lines of a PyMC model. `script` spells tensors, and `lines` makes each change."""
