"""The explorer: a page, and a local server that has worker processes answer its requests."""
