"""Kernels for a linear plant. They give Gramians as well as costs."""
