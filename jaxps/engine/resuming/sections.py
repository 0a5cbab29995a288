"""The part of a checkpoint that one job reads and writes."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxps.engine.checkpoint import Checkpoint, Columns
from jaxps.engine.resuming.identity import changed_items
from jaxps.errors import warn

# Other software or hardware may tip this share of the items over a threshold, or into failing.
_TIPPED_SHARE = 0.01


class Section:
    """Some m scenarios, of which the job's item i is replication i // m of scenario i % m.

    Args:
        scenarios: their positions among those of the run.
        code: a digest of what the user's functions trace to; None if there are none.

    Attributes:
        share: of the run's scenarios.
        edited: the functions trace to something else than when the results were stored.
    """

    def __init__(self, checkpoint: Checkpoint, scenarios: Sequence[int], code: str | None) -> None:
        self.checkpoint, self._scenarios, self._code = checkpoint, scenarios, code
        self._places = np.array([checkpoint.places[i] for i in scenarios], np.int32)
        self.share = len(scenarios) / len(checkpoint.places)
        stored = {checkpoint.code.get(place) for place in self._places.tolist()}
        self.edited = code is not None and bool(stored - {None, code})

    def load(self) -> Iterator[tuple[np.ndarray, Columns]]:
        """Yield each part's item numbers and results."""
        order = np.argsort(self._places)
        for places, reps, results in self.checkpoint.load(self._places):
            own = order[np.searchsorted(self._places, places, sorter=order)]
            yield reps.astype(np.int64) * len(order) + own, results

    def save(self, numbers: np.ndarray, results: Columns) -> bool:
        """Return whether the disk took them."""
        reps, own = np.divmod(numbers, len(self._places))
        return self.checkpoint.save(self._places[own], reps, results)

    def compare_results(self, numbers: np.ndarray, stored: Columns, fresh: Columns) -> None:
        """Refuse the checkpoint if the items that were computed again differ from those stored."""
        checkpoint, same = self.checkpoint, self.checkpoint.one_installation
        changed = changed_items(stored, fresh, same and not checkpoint.identity.approximate)
        count = f"{changed.sum()} of {len(changed)} replayed replications"
        if changed.any() and checkpoint.identity.is_grid:
            first = self._scenarios[numbers[changed][0] % len(self._scenarios)]
            count += f", such as one of the scenario {checkpoint.identity.scenarios[first]}"
        if changed.mean() > (0 if same or self.edited else _TIPPED_SHARE):
            checkpoint.refuse(f"the design or an estimator now gives other results, in {count}")
        if changed.any():
            warn(
                f"In the checkpoint {checkpoint.folder}, {count} now give other results, as other "
                "versions or hardware can cause. If you edited a function, use another folder."
            )

    def adopt_edit(self) -> None:
        """Take the edited functions as the run's own, once they have given every stored result."""
        self.edited = False

    def record_code(self) -> None:
        if not self.edited:
            self.checkpoint.code |= dict.fromkeys(self._places.tolist(), self._code)
