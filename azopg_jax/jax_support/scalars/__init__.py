"""Scalar replacement: a traced function, with a variable for each entry of its small arrays.

Under `vmap` each is then one vector of lanes. Slices and concatenations are gone, which keep XLA's
CPU backend from vectorising any arithmetic that is fused with them.
"""
