"""What a run is asked to do. Only `edits` imports torch, so that `--help` stays quick."""
