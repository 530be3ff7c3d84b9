"""A remedy in Bambi's terms, with the whole `bmb.Model(...)` call that carries it out.

`formulas` edits formulas, `columns` says how they may name the user's columns, `call` holds the
arguments of a call and writes them, and `changes` has the edit for each kind of remedy, with the
help of `families` and `priors`.
"""
