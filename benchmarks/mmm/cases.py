"""The data sets and settings that every tool is given."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

HOLDOUT_WEEKS = 26
LAGS = 8
FOURIER_PAIRS = 2
PEER_CHAINS = 4


@dataclass(frozen=True)
class Case:
    """A table, the roles of its columns, and how long the peers sample on it."""

    file: str
    time: str
    target: str
    media: tuple[str, ...]
    controls: tuple[str, ...]
    group: str | None = None
    # Per chain, for warm-up and again for kept draws.
    peer_draws: int = 1000
    # Meridian alone reads these: it scales regions by population and puts its prior on ROI.
    population: str | None = None
    revenue_per_target: str | None = None
    # Where `media` are impressions, every tool reads those two, and these.
    spend: tuple[str, ...] = ()
    organic: tuple[str, ...] = ()
    levers: tuple[str, ...] = ()
    reach: tuple[str, str] | None = None  # and frequency, of the last channel

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row."""
        return [self.time, self.group] if self.group else [self.time]

    def split(self, data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the training rows and the hold-out rows, each sorted by its keys."""
        frame = pd.read_csv(data / self.file, parse_dates=[self.time]).sort_values(self.keys)
        held_out = frame[self.time].isin(frame[self.time].unique()[-HOLDOUT_WEEKS:])
        return frame[~held_out].reset_index(drop=True), frame[held_out].reset_index(drop=True)


CASES = {
    "robyn": Case(
        file="robyn/dt_simulated_weekly.csv",
        time="DATE",
        target="revenue",
        media=("tv_S", "ooh_S", "print_S", "search_S", "facebook_S"),
        controls=("competitor_sales_B",),
    ),
    "retailer": Case(
        file="mmm_stan/data.csv",
        time="wk_strt_dt",
        target="sales",
        media=(
            "mdsp_dm",
            "mdsp_inst",
            "mdsp_nsp",
            "mdsp_auddig",
            "mdsp_audtr",
            "mdsp_vidtr",
            "mdsp_viddig",
            "mdsp_so",
            "mdsp_on",
            "mdsp_sem",
        ),
        controls=(
            "me_ics_all",
            "me_gas_dpg",
            "st_ct",
            "mrkdn_valadd_edw",
            "mrkdn_pdm",
            "hldy_Black Friday",
            "hldy_Christmas Eve",
            "seas_week_46",
            "seas_week_47",
        ),
    ),
    "geo20": Case(
        file="meridian/geo_media.csv",
        time="time",
        group="geo",
        target="conversions",
        media=("Channel0_spend", "Channel1_spend", "Channel2_spend", "Channel3_spend"),
        controls=("competitor_activity_score_control", "sentiment_score_control"),
        peer_draws=500,
        population="population",
        revenue_per_target="revenue_per_conversion",
    ),
}
# With every column of Meridian's own examples.
ALL_CASES = CASES | {
    "geo_rf": Case(
        file="meridian/geo_media_rf.csv",
        time="time",
        group="geo",
        target="conversions",
        media=tuple(f"Channel{index}_impression" for index in range(4)),
        spend=tuple(f"Channel{index}_spend" for index in range(4)),
        reach=("Channel3_reach", "Channel3_frequency"),
        controls=("competitor_activity_score_control", "sentiment_score_control"),
        peer_draws=500,
        population="population",
        revenue_per_target="revenue_per_conversion",
    ),
    "all_channels": Case(
        file="meridian/national_all_channels.csv",
        time="time",
        target="conversions",
        media=tuple(f"Channel{index}_impression" for index in range(5)),
        spend=tuple(f"Channel{index}_spend" for index in range(5)),
        organic=("Organic_channel0_impression",),
        levers=("Promo",),
        controls=("competitor_sales_control", "sentiment_score_control"),
        revenue_per_target="revenue_per_conversion",
    ),
}
