"""The intermediate representation: a graph of operations, and transformations of it."""
