"""From traces to processes."""
