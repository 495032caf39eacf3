"""The paper's Algorithm 1, with the critics that only it uses."""
