"""What an asset is: sojourn laws, duration models, contexts, inspections and actions."""
