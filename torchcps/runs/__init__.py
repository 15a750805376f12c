"""Runs on disk: settings, folders, Lightning modules, checkpoints and scans."""
