"""Reading and explaining packet captures."""
