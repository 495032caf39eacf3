kind: arctan
offset: 40.0
