"""The CuPy device. CuPy itself is imported only when a GPU is looked for."""
