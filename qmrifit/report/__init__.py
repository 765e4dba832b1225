"""The HTML pages and the group table."""
