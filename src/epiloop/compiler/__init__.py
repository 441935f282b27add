"""A model to machine code: `lowering` builds a graph of operations, and `native` compiles it."""
