"""What the copies are conditioned on, and their density given it.

Each route ends in an `Anchor`, whose `Target` is the density of the copies.

- Without a posterior: `penalties` chooses the loss, `newton` minimises it, and `perturb` adds the
  noise and builds the anchor.
- With a posterior: `choice` picks one draw, and `completion` fills in what the data leave open.
  Then `draw` pins the score, or `redraw` has each copy draw some latents anew.
"""
