"""Logical gates on a code, and uniform sampling."""
