name: napari-clearstack
display_name: Clearstack
categories: [Image Processing]
contributions:
  commands:
    - id: napari-clearstack.deconvolve
      title: Deconvolve
      python_name: clearstack.plugin.docks.deconvolve:DeconvolveDock
    - id: napari-clearstack.psf
      title: PSF
      python_name: clearstack.plugin.docks.psf:PSFDock
    - id: napari-clearstack.sharpen
      title: Sharpen edges
      python_name: clearstack.plugin.docks.sharpen:SharpenDock
    - id: napari-clearstack.metrics
      title: Metrics
      python_name: clearstack.plugin.docks.metrics:MetricsDock
    - id: napari-clearstack.batch
      title: Batch
      python_name: clearstack.plugin.docks.batch:BatchDock
    - id: napari-clearstack.widefield
      title: Widefield cell
      python_name: clearstack.plugin.layers.samples:widefield_sample
    - id: napari-clearstack.confocal
      title: Confocal cell, two channels
      python_name: clearstack.plugin.layers.samples:confocal_sample
    - id: napari-clearstack.beads
      title: Beads
      python_name: clearstack.plugin.layers.samples:beads_sample
    - id: napari-clearstack.read
      title: Open a microscope file
      python_name: clearstack.plugin.layers.opening:get_reader
    - id: napari-clearstack.write
      title: Save with calibration
      python_name: clearstack.plugin.layers.saving:write_layers
  widgets:
    - command: napari-clearstack.deconvolve
      display_name: Deconvolve
    - command: napari-clearstack.psf
      display_name: PSF
    - command: napari-clearstack.sharpen
      display_name: Sharpen edges
    - command: napari-clearstack.metrics
      display_name: Metrics
    - command: napari-clearstack.batch
      display_name: Batch
  sample_data:
    - command: napari-clearstack.widefield
      key: widefield
      display_name: Widefield cell
    - command: napari-clearstack.confocal
      key: confocal
      display_name: Confocal cell, two channels
    - command: napari-clearstack.beads
      key: beads
      display_name: Beads
  readers:
    # Only patterns that napari's own reader does not claim: a shared one puts a chooser before every drop.
    - command: napari-clearstack.read
      filename_patterns: ["*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.mrc", "*.oib", "*.oif", "*.ims", "*.ics", "*.ids", "*.nd", "*.ozx", "*.zarr.zip"]
  writers:
    - command: napari-clearstack.write
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif"]
    - command: napari-clearstack.write
      display_name: ImageJ TIFF
      layer_types: ["image+"]
      filename_extensions: [".ij.tif"]
    - command: napari-clearstack.write
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.zarr"]
