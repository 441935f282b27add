"""A model to machine code: `lowering` builds the graph of `ir`, and `backends` evaluate or compile it."""
