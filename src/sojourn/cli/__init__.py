"""The `sojourn` command. Modules here import numerical libraries only inside functions, so that help is quick."""
