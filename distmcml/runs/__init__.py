"""Run folders: a job's arguments, its checkpoints and its result."""
