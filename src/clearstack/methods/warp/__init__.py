"""Edge sharpening by grid warping (Krylov, Nasonov, Pchelintsev and Nasonova)."""

from clearstack.methods.warp.method import CAUTION, Warp

__all__ = ["CAUTION", "Warp"]
