kind: gru
width: 16
