"""What lets a measured lift test prevail over history, and keeps its rows from counting twice."""

import numpy as np
import pandas as pd
import scipy.signal

from torchdemand.data.panel import Panel
from torchdemand.data.scaling import masked_mean
from torchdemand.modules.history import HistoryTerm, has_clear_sign
from torchdemand.modules.likelihoods.base import TargetScale
from torchdemand.modules.media.channels import Channel
from torchdemand.modules.media.lift_tests import read_tests
from torchdemand.priors import HalfCauchy, Normal

_DECAYS, _POWERS = (0.0, 0.5, 0.8), (0.4, 1.0)  # a week's carry-over, and curves
_PATTERNS = 4
_SCALE = 0.001  # of the prior, as a share of the target per standard deviation of spend


class HistoryBias(HistoryTerm):
    """Sales that moved with a tested channel's past spend, and that it did not cause.

    The features span the shapes that the channel's own effect could have. Their prior is sharp at
    zero and has long tails. So history keeps its say if the test agrees with it, and otherwise
    gives way. The tests' own rows are not scored, since their result already counts.
    """

    capabilities = ("baseline", "test_bias")

    def __init__(self, channels: dict[str, Channel], tests: pd.DataFrame) -> None:
        super().__init__(
            pooling="full", prior=Normal(0.0, HalfCauchy(_SCALE, relative=True), relative=True)
        )
        self._source = (channels, tests)

    def setup(self, panel: Panel, target: TargetScale) -> None:
        (channels, tests), features = self._source, []
        contrasts = read_tests(tests, panel, channels)[0]
        self._measured = np.any([each.counted != 0 for each in contrasts], 0)
        self.channels = list(dict.fromkeys(tests["channel"]))
        weeks = 52.18 / panel.timeline.periods_per_year
        for name in self.channels:
            spend = np.nan_to_num(panel.array(channels[name].exposure))
            spend = spend / masked_mean(spend, spend > 0)[:, None].clip(1e-300)
            carried = (
                scipy.signal.lfilter([1 - x**weeks], [1, -(x**weeks)], spend) for x in _DECAYS
            )
            shapes = np.stack([each**power for each in carried for power in _POWERS])
            shapes = (shapes - masked_mean(shapes, panel.present[None])[..., None]) * panel.present
            values, vectors = np.linalg.eigh(np.tensordot(shapes, shapes, ((1, 2), (1, 2))))
            vectors = (vectors * np.where(vectors.sum(0) < 0, -1, 1))[:, ::-1][:, :_PATTERNS]
            size = (values[-1] / panel.present.sum()) ** 0.5
            features.append(np.tensordot(vectors.T, shapes, 1) / max(size, 1e-12))
        self._keep(panel, np.concatenate(features), panel.present)
        labels = [f"{name}, pattern {at + 1}" for name in self.channels for at in range(_PATTERNS)]
        self.declare(panel, target, labels, size=_SCALE, axis="effect")

    def scored(self, panel: Panel) -> np.ndarray:
        position = panel.timeline.positions_on(self.timeline)
        inside = (position >= 0) & (position < self.timeline.length)
        return panel.present & ~(self._measured[:, position * inside] & inside)

    def fit_notes(self) -> list[str]:
        bias = self.coefficient().detach().cpu().numpy().reshape(-1, len(self.channels), _PATTERNS)
        return [
            f"The lift test of {name!r} disagrees with history, which credits it with too "
            f"{'much' if each.mean() > 0 else 'little'}. Its spend seems to have moved with other "
            "causes of sales. The fit follows the test, as far as its precision allows."
            for name, each in zip(self.channels, bias[..., 0].T, strict=True)
            if has_clear_sign(each)
        ]
