"""Iterative blind deconvolution (Biggs and Andrews)."""

from clearstack.methods.ibd.method import IBD

__all__ = ["IBD"]
