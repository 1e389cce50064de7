"""Study files, records and stored models."""
