"""Corpora and cached commands: manifests, stages and their outputs. Knows no pytest."""


def is_manifest_name(path: str) -> bool:
    return path == "corpus.toml" or path.endswith((".corpus.toml", "/corpus.toml"))
