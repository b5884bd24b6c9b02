"""Deconvolution with Gaussian radial basis functions (Chen and Chen 2014)."""

from clearstack.methods.grbf.method import GRBF

__all__ = ["GRBF"]
