"""The graph as machine code, NumPy, CasADi or SymPy."""
