"""Recursions on bare arrays, and their chunking over assets. Private: no names, costs or files."""
