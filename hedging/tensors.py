"""Tensor helpers for writing a market or a contract."""

from hedging.core.tensors import Rng, column, normal_cdf, normal_pdf, soft_clip

__all__ = ["Rng", "column", "normal_cdf", "normal_pdf", "soft_clip"]
