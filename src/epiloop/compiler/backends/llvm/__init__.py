"""The graph as vectorised machine code."""
