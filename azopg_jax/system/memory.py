"""The refusal of a run that would not fit in memory."""

from azopg_jax.errors import InputError

_USABLE = 0.8


def check_fits(needed: float, what: str, remedy: str, limit: float | None = None) -> None:
    """Both numbers are bytes. The limit is this machine's memory, unless a device has its own."""
    import psutil

    limit = limit or psutil.virtual_memory().total
    if needed > _USABLE * limit:
        raise InputError(
            f"{what} would take about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{limit / 1e9:,.0f} GB. {remedy}"
        )
