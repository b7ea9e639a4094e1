"""Speed and memory, measured against targets. Each public module is one benchmark, with a `run()` function."""
