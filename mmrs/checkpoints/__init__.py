"""What a checkpoint holds, and how it is written and read. docs/checkpoints.md describes the format."""
