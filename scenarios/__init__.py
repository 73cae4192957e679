"""The bundled scenario files."""

__all__: list[str] = []
