"""Turning components and data into the arrays that inference works on, and back."""
