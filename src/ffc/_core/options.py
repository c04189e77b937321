"""The options that the tools and the estimator share."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from .confidence.trials import MAX_TRIALS
from .runtime.checks import check_count, check_positive

Flavor: TypeAlias = Literal["warming", "paper"]


@dataclass(frozen=True)
class Options:
    """How to cluster. Making one checks it, and gives each number its plain type."""

    flavor: Flavor = "warming"
    fire_temp: float | None = None
    resolution: float | None = None
    n_clusters: int | None = None
    n_trials: int | None = None
    seed: int = 0
    min_size: int | None = None

    def __post_init__(self) -> None:
        if self.flavor not in ("warming", "paper"):
            raise ValueError(f"flavor must be 'warming' or 'paper', not {self.flavor!r}.")

        knobs = ("fire_temp", "resolution", "n_clusters")
        given = [name for name in knobs if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"{' and '.join(given)} each set the temperature. Pass one of them at most."
            )
        if self.fire_temp is not None:
            self._set("fire_temp", check_positive("fire_temp", self.fire_temp))
        if self.resolution is not None:
            self._set("resolution", check_positive("resolution", self.resolution))
        if self.n_clusters is not None:
            self._set("n_clusters", check_count("n_clusters", self.n_clusters))

        if self.min_size is not None:
            self._set("min_size", check_count("min_size", self.min_size))
            if self.flavor == "paper":
                raise ValueError(
                    "flavor='paper' is the published algorithm, which has no min_size."
                )

        if self.n_trials is not None:
            self._set("n_trials", check_count("n_trials", self.n_trials, least=0))
            if self.n_trials > MAX_TRIALS:
                raise ValueError(
                    f"n_trials is {self.n_trials:,}, past the limit of {MAX_TRIALS:,}."
                )

    @property
    def sets_temperature(self) -> bool:
        """Whether the user chose the temperature, in any of its three spellings."""
        return (self.fire_temp, self.resolution, self.n_clusters) != (None, None, None)

    def _set(self, name: str, value: float) -> None:
        object.__setattr__(self, name, value)  # The class is frozen.
