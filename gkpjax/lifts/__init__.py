"""Least-squeezing integer matrices for logical classes: tables, descent and shears."""
