kind: cvar
