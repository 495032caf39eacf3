kind: arcsin
offset: 40.0
