"""How a long job says where it is."""

from collections.abc import Callable

#: Told the job's present stage, how much of that is done, and how much there is in all.
Progress = Callable[[str, int, int], None]
