"""Reserved flows on explicit paths, apart from the route table. They need the metric ETT."""
