"""Bindings for the C++ in native/."""

from jaxsvi._native.library import wait_for

__all__ = ["wait_for"]
