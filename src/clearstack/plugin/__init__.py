"""The napari plugin: the only place for Qt and napari."""
