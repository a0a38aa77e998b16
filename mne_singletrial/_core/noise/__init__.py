"""The background activity, and artefacts."""
