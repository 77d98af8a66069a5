"""The list, the summary and the report."""
