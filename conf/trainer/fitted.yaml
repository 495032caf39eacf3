# One backward sweep that learns from single transitions.
defaults:
  - static: fast
  - _self_

dynamic:
  kind: fitted
  name: fitted
  states: null  # many near expiry, and fewer before
