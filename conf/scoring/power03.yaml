kind: power03
offset: 40.0
