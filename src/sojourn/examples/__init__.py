"""Model files that ship with Sojourn. The first line of each is a comment that says what it is."""

from pathlib import Path


def example_texts() -> dict[str, str]:
    """The text of each example, by name."""
    return {path.stem: path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.toml"))}
