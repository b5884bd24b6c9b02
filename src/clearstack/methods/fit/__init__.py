"""Fitting the optics to the image."""

from clearstack.methods.fit.method import OpticsFit

__all__ = ["OpticsFit"]
