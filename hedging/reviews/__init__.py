"""Risk that is nested at reviews, some days apart: what its trainer and its validation share."""
