kind: rational
offset: 40.0
