# One backward sweep that learns from single transitions. Its static run is quick's.
defaults:
  - static: quick
  - _self_

dynamic:
  kind: fitted
  name: fitted
  states: 16384
