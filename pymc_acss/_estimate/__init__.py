"""The noise and the perturbed estimate."""
