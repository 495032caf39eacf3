"""What the dates and the closing times do to a fit."""

import warnings

import numpy as np
import pandas as pd

from hedging.markets.base import DAYS_PER_YEAR

LEAST_LEAD, SIGNIFICANT = 0.15, 4.0  # a correlation with yesterday, and its standard errors
LEAST_EIGENVALUE = 0.01


def days_per_year(dates: pd.DatetimeIndex) -> int:
    """365 for a market that trades on weekends too, 313 with one day off, and otherwise 252."""
    open_days = int((np.bincount(dates.day_of_week, minlength=7) > len(dates) / 14).sum())
    return {7: 365, 6: 313}.get(open_days, DAYS_PER_YEAR)


def leads(residuals: np.ndarray) -> np.ndarray:
    """[N, N] from [T, N]: asset i's correlation today with asset j tomorrow, if it is clear."""
    size = residuals.shape[1]
    lagged = np.corrcoef(residuals[:-1].T, residuals[1:].T)[:size, size:]
    least = max(LEAST_LEAD, SIGNIFICANT / np.sqrt(len(residuals)))
    # Autocorrelation that both assets share shows in both directions, and a lead in one.
    return np.where((np.abs(lagged) > least) & (np.abs(lagged - lagged.T) > least), lagged, 0.0)


def warn_of_leads(residuals: np.ndarray, correlation: np.ndarray, names: list[str]) -> None:
    found = leads(residuals)
    if found.any():
        i, j = np.unravel_index(np.abs(found).argmax(), found.shape)
        whole = np.clip(correlation[i, j] + found[i, j], -1, 1)
        warnings.warn(
            f"{names[i]} leads {names[j]} by a day, as when their closes are hours apart. That "
            f"hides part of their correlation: the fit sees {correlation[i, j]:.2f}, and over "
            f"longer spans it is about {whole:.2f}. Pass synchronize=true to add it back, or use "
            "prices taken at one time of day",
            stacklevel=2,
        )


def synchronized(residuals: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Dimson's correction: the correlations [N, N] with those across adjacent days added."""
    if not (found := leads(residuals)).any():
        return correlation
    values, vectors = np.linalg.eigh(correlation + found + found.T)
    matrix = (vectors * values.clip(min=LEAST_EIGENVALUE)) @ vectors.T
    return np.asarray(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))
