"""C kernels for a CPU, built where there is a compiler. Each has a twin in plain PyTorch."""
