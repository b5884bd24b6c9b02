"""Richardson-Lucy deconvolution with total variation."""

from clearstack.methods.rltv.method import RLTV

__all__ = ["RLTV"]
