"""The model file as text and nested tables, and its schema."""
