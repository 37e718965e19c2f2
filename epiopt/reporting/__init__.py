"""Charts, pages and files."""
