"""The search for the highest maximum of a likelihood, and the diagnosis of where it ended."""
