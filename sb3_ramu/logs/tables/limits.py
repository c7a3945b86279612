"""The largest log that is read. Past a limit the refusal is quick, and takes little memory."""

from sb3_ramu.common.utils.validation import InputError

MOST_COLUMNS = 20_000
LONGEST_CELL = 131_072  # characters, which is the limit of Python's csv module
LONGEST_LINE = 4_000_000
MOST_UNPACKED_BYTES = 2 * 10**9
MOST_COMPRESSION = 200  # measurements never pack as well as that
ALWAYS_UNPACKED_BYTES = 30 * 10**6


def check_width(name: str, n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise InputError(
            f"{name} has too many columns: {n_columns:,}, over the limit of {MOST_COLUMNS:,}. Export those that you need."
        )


def most_unpacked(packed: int) -> int:
    return min(max(ALWAYS_UNPACKED_BYTES, MOST_COMPRESSION * packed), MOST_UNPACKED_BYTES)


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    if unpacked > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to over the limit of {MOST_UNPACKED_BYTES / 1e9:g} GB. Load it in several parts."
        )
    if unpacked > most_unpacked(packed):
        raise InputError(
            f"{name} unpacks to over the limit of {MOST_COMPRESSION} times its size, so it is damaged or holds little but "
            "repeats. If it is sound, save it with no compression."
        )
