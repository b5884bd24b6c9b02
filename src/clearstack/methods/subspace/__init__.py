"""Subspace estimation of a cylindrically symmetric PSF (Jang and Ye)."""

from clearstack.methods.subspace.method import Subspace

__all__ = ["Subspace"]
