"""Policies for inspections and actions, and their expected or sampled cost."""
