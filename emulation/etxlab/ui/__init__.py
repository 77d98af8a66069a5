"""The workbench: a server that runs or watches a mesh, and the page that draws it."""
