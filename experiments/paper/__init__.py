"""The figures and tables of docs/paper.md."""
