"""Networks and baselines behind one policy interface."""
