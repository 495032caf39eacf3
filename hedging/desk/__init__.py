"""From a term sheet and a blotter, in money and dates, to a run's scale and back."""
