"""The classical solvers, one to a file. Each has `solve(blocks, jumps) -> Found`, and is imported on use."""
