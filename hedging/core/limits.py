"""Sizes beyond which a request is refused at once, before it can exhaust memory."""

MAX_ASSETS = 100
MAX_DAYS = 2520
MAX_PATHS = 10_000_000
MAX_WIDTH = 4096
MAX_BATCH_BYTES = 8 * 2**30
MAX_FILE_BYTES = 200 * 2**20
