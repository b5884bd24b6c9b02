"""napari's layers to and from `Stack`: samples, reader, writer and display."""
