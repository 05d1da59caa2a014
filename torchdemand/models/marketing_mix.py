"""The marketing-mix model of Chen, Zhang, Han and Lim."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from torchdemand import modules
from torchdemand.core.former import formerly
from torchdemand.core.prior import Prior
from torchdemand.data.frames import accepts_column_numbers
from torchdemand.data.labels import column_list
from torchdemand.data.panel import Panel
from torchdemand.errors import DataError, check_flag, choose, listing, one_of
from torchdemand.models.parts import likelihood_for, refuse_likelihood_options, with_user_terms
from torchdemand.modules.baseline.days import day_terms, is_daily
from torchdemand.modules.baseline.weeks import WeekLabels, check_week_labels
from torchdemand.modules.media.channels import SpendColumns
from torchdemand.modules.media.demand import Demand
from torchdemand.modules.media.followers import FollowsDemand
from torchdemand.modules.media.funnel import Drives, Funnel, mediators_of
from torchdemand.modules.media.lift_tests import LiftTests
from torchdemand.modules.media.slow import LINGERING, LONG_TERM, SlowCarryOver
from torchdemand.modules.term import Pooling, Signs, Term, sign_codes
from torchdemand.priors import Beta, LogNormal

_REFUNDS = 0.02  # the largest share of negative rows that can pass for refunds
_LEAST_NOISE = 0.005  # beside a column of demand, which can explain nearly all of the target


class MarketingMix(modules.Model):
    """`target = baseline + season + Σ β saturation(adstock(media)) + Σ γ control + noise`.

    With several regions, each has its own β and γ, drawn around a common mean, while the adstock
    and saturation curves are shared.

    Args:
        panel: the training data, from which all scaling is learned.
        target: the column to explain.
        media: the columns of spend or impressions.
        controls: other drivers. Text columns, and those in `categorical`, get an effect per level.
        signs: "+", "-" or "free", by column, event or "intercept". Media default to "+".
        spend: if the channels are impressions, their spend columns, as a list or a dict by channel.
        adstock: the carry-over: "geometric", "delayed", "weibull" or "none"; or an `Adstock`; or a
            dict of either by channel.
        saturation: the curve: "weibull", "hill", "logistic" or "none"; or a `Saturation`; or a dict
            of either by channel.
        lags: how many periods an effect lasts, counting the period of the spend. "auto" is 13
            weeks, 56 days or 4 months, and at most a quarter of the data.
        adstock_first: false saturates each period's media before it carries over.
        normalize: whether the adstock weights sum to one.
        drop_initial: mask periods whose `lags - 1` predecessors are not all in the data.
        categorical: numeric columns whose values are levels, each with an effect of its own.
        events: columns in which blank means no event, or a dict by name, as for `Events`.
        seasonality: the number of Fourier pairs, over `period` periods (by default a year).
        period: the periods in a season's cycle. None is a year.
        trend: true for a smooth trend, or its number of waves.
        log_target: model the log of the target, so that effects multiply.
        likelihood: "gaussian", "student_t" for outliers, or "negative_binomial" for counts, whose
            effects always multiply; or a likelihood object.
        pooling: "partial", "none" or "full", for the regions' coefficients.
        shared_noise: one noise for all regions, in place of one each.
        by_size: scale each region by its own mean target. False uses one mean for all.
        lift_tests: a list of results of `measure_experiment`. Or a table, with a test in each row:
            `channel`, `start`, `end`, `lift` and `standard_error`; see `docs/budgets.md`.
        roi_priors: priors on ROI by channel, in place of those on the coefficients' size.
        priors: replacements for default priors; see `Model`.
        terms: further terms, by name.
        baseline: "moving" adds a `MovingBaseline`. "auto" also follows the table: its jumps, its
            weekdays and its growth. "fixed" takes the errors as independent.
        pool_roi: true gives the channels a shared prior on ROI, and under "auto" one may also do
            nothing. False puts a prior on each channel's ceiling.
        holidays: a country, such as "US" or "DE-BY", as for `Holidays`, which has "retail" too.
        week_labels: whether a week is labelled by its "first" or "last" day; see `Events`.
        organic: unpaid channels, which have no ROI and no budget.
        national: channels that cannot be bought by region. A total that is repeated on each
            region's rows is counted once. By default, any channel whose column is so repeated.
        varying: channels whose effect may change over time.
        reach: by channel, its columns of reach and of frequency.
        unit_value: what one unit of the target earns, as a number or a column. ROI and budgets then
            count revenue.
        population: a column by which regions' media are scaled, in place of their mean target.
        levers: drivers that the business sets, such as promotions. They are controls whose
            contributions count from a reference: zero for a list, or by column a value, "min",
            "mean" or "max".
        signed: the target's zero is arbitrary, as with net additions; see `Gaussian`. By default,
            if over 2% of its values are negative.
        jumps: whether to look for steps, outlying periods and closures, as `baseline="auto"` does.
            A dict also says by date that there is a "step", an "outlier" or "none".
        follows_demand: channels whose spend rises when people are already looking, such as search.
            A dict gives each a column of that demand, such as queries, to be measured against.
            Without one, only its pauses and changes of budget count as evidence.
        drives: by channel, the channels or the columns, such as visits, that it raises. Its effect
            then includes what they earn.
        long_term: channels that also have a slow effect, over two years.
    """

    @formerly(
        baseline="fixed", pool_roi=False, lags=8, week_labels="first", national=(), signed=False
    )
    @formerly(2, baseline="moving", pool_roi=True)
    @accepts_column_numbers(
        "target",
        "spend",
        "reach",
        "population",
        keys=("signs", "adstock", "saturation", "roi_priors", "levers"),
    )
    def __init__(
        self,
        panel: Panel,
        target: str,
        media: Iterable[str],
        controls: Iterable[str] | None = None,
        *,
        signs: Signs | None = None,
        spend: SpendColumns = None,
        adstock: Any = "geometric",
        saturation: Any = "weibull",
        lags: int | Literal["auto"] = "auto",
        adstock_first: bool = True,
        normalize: bool = True,
        drop_initial: bool = False,
        categorical: Iterable[str] | None = None,
        events: Iterable[str] | Mapping[str, Any] | None = None,
        seasonality: int = 2,
        period: float | None = None,
        trend: bool | int = False,
        log_target: bool = False,
        likelihood: str | modules.Likelihood = "gaussian",
        pooling: Pooling = "partial",
        shared_noise: bool = False,
        by_size: bool = True,
        lift_tests: LiftTests = None,
        roi_priors: Mapping[str, Prior] | None = None,
        priors: Mapping[str, Prior] | None = None,
        terms: Mapping[str, Term] | None = None,
        baseline: Literal["auto", "moving", "fixed"] = "auto",
        pool_roi: bool | Literal["auto"] = "auto",
        holidays: str | None = None,
        week_labels: WeekLabels | None = None,
        organic: Iterable[str] | None = None,
        national: Iterable[str] | None = None,
        varying: Iterable[str] | None = None,
        reach: Mapping[str, Sequence[str]] | None = None,
        unit_value: float | str | None = None,
        population: str | None = None,
        levers: Iterable[str] | Mapping[str, Any] | None = None,
        signed: bool | None = None,
        jumps: bool | Mapping[Any, str] | None = None,
        follows_demand: FollowsDemand = None,
        drives: Drives = None,
        long_term: Iterable[str] | None = None,
    ) -> None:
        listed = column_list("media", media)
        channels = list(dict.fromkeys([*listed, *column_list("organic", organic)]))
        if not isinstance(levers, Mapping):
            levers = dict.fromkeys(column_list("levers", levers), 0)
        categories = column_list("categorical", categorical)
        dated_events = events if isinstance(events, Mapping) else {}
        event_columns = [] if isinstance(events, Mapping) else column_list("events", events)
        named = [*column_list("controls", controls), *categories, *event_columns, *levers]
        drivers = list(dict.fromkeys(named))
        if both := set(channels) & {*drivers, *dated_events}:
            raise DataError(
                f"Columns {listing(sorted(both))} are both media and controls. Pick one."
            )
        moving = choose("baseline", baseline, {"auto": True, "moving": True, "fixed": False})
        adapts, idle = baseline == "auto", pool_roi == "auto"
        if jumps and not moving:
            raise ValueError("jumps needs a baseline that moves. Leave out baseline='fixed'.")
        if adapts and is_daily(panel):
            adstock = _slower_by_day(adstock, channels)
        given = dict(signs or {})

        def signs_of(names: Iterable[str]) -> Signs:
            return {name: given[name] for name in names if name in given}

        parts: dict[str, Term] = {"intercept": modules.Intercept(sign=given.get("intercept"))}
        parts["media"] = paid = modules.Media(
            listed,
            spend=spend,
            adstock=adstock,
            saturation=saturation,
            lags=lags,
            adstock_first=adstock_first,
            normalize=normalize,
            drop_initial=drop_initial,
            signs=signs_of(channels),
            pooling=pooling,
            lift_tests=lift_tests,
            roi_priors=roi_priors,
            pool_roi=_without_priors(channels, priors or {})
            * (idle or check_flag("pool_roi (or 'auto')", pool_roi)),
            organic=organic,
            national=national,
            varying=varying,
            reach=reach,
            unit_value=unit_value,
            population=population,
            idle=idle,
            grows=adapts,
            follows_demand=follows_demand,
        )
        mediators = mediators_of(drives, paid)
        demand = [*paid.demand_columns, *(name for name in mediators if name not in paid.columns)]
        sign_codes(["intercept", *channels, *drivers, *dated_events, *demand], given)
        if both := set(demand) & {*categories, *event_columns, *levers}:
            raise DataError(
                f"Columns {listing(sorted(both))} measure demand, so they cannot be categories, "
                "events or levers."
            )
        if demand:
            parts["demand"] = Demand(demand, signs_of(demand), pooling)
            drivers = [name for name in drivers if name not in demand]
        parts |= _slow_terms(paid, column_list("long_term", long_term), roi_priors or {})
        if drivers:
            parts["controls"] = modules.Controls(
                drivers,
                categorical=categories,
                events=event_columns,
                signs=signs_of(drivers),
                pooling=pooling,
                references=levers,
            )
        calendar: Any = {"week_labels": check_week_labels(week_labels)}
        reads_table = baseline == "auto"
        if dated_events:
            parts["events"] = modules.Events(
                dated_events,
                signs=signs_of(dated_events),
                pooling=pooling,
                by_days=reads_table,
                **calendar,
            )
        if holidays is not None:
            parts["holidays"] = modules.Holidays(holidays, in_full=reads_table, **calendar)
        if seasonality:
            # A moving baseline holds each region's own seasons.
            shared = "full" if moving else pooling
            parts["seasonality"] = modules.Seasonality(seasonality, period=period, pooling=shared)
        if trend:
            parts["trend"] = modules.Trend(None if trend is True else trend)
        if moving:
            parts["baseline"] = modules.MovingBaseline(
                yearly=bool(seasonality),
                period=period,
                jumps=adapts if jumps is None else jumps,
                least_noise=_LEAST_NOISE * bool(demand),
            )
        parts = with_user_terms(parts, terms)
        if adapts:
            parts |= {
                k: x
                for k, x in day_terms(panel, drivers, categories, pooling).items()
                if k not in parts
            }
        if mediators:  # last, since its first step takes all other drivers into account
            parts["funnel"] = Funnel(paid, mediators)
        logs = getattr(likelihood, "log", False)
        refuse_likelihood_options(
            likelihood,
            log_target=log_target and not logs,
            shared_noise=shared_noise,
            by_size=not by_size,
            signed=bool(signed),
        )
        options = {"log": log_target, "shared_noise": shared_noise, "by_size": by_size}
        options["signed"] = _is_often_negative(panel, target) if signed is None else signed
        # The baseline's AR(1) part could absorb all the noise, and samplers mix badly near zero.
        noise = LogNormal(math.log(0.02), 1.2, relative=True) if moving else None
        errors = likelihood_for(likelihood, target, noise=noise, **options)
        super().__init__(panel, errors, parts, priors=priors)


def _slow_terms(
    media: modules.Media, lasting: list[str], roi_priors: Mapping[str, Prior]
) -> dict[str, Term]:
    """The long-term effects. Beside a column of demand, the other channels' effects may linger.

    That column takes most of the noise, so a carry-over of the wrong form would give a wrong ROI
    with a narrow interval.
    """
    lasting = [one_of("channel in long_term", name, list(media.channel_specs)) for name in lasting]
    settled = {*lasting, *media.follows_demand, *roi_priors}
    lingering = [name for name in media.pooled if name not in settled and media.demand_columns]
    paces = {"long_term": (lasting, LONG_TERM), "lingering": (lingering, LINGERING)}
    return {k: SlowCarryOver(media, names, pace) for k, (names, pace) in paces.items() if names}


def _is_often_negative(panel: Panel, target: str) -> bool:
    """Whether the target has too many negative rows for refunds. `Model` refuses a non-panel."""
    return isinstance(panel, Panel) and bool((panel.numbers(target) < 0).mean() > _REFUNDS)


def _slower_by_day(adstock: Any, channels: list[str]) -> Any:
    """The usual prior on a geometric decay would end a daily effect within the week."""
    daily = modules.GeometricAdstock(Beta(2.0, 1.2))
    if isinstance(adstock, Mapping):
        return dict.fromkeys(channels, daily) | {
            k: x for k, x in adstock.items() if x != "geometric"
        }
    return daily if adstock == "geometric" else adstock


def _without_priors(channels: list[str], priors: Mapping[str, Prior]) -> list[str]:
    """The channels for whose size the user has given no prior of their own."""
    own = {"media", "media.mean", "mean"}
    given = [label for name, _, label in (key.partition("[") for key in priors) if name in own]
    if "" in given:
        return []
    return [name for name in channels if not any(label.endswith(f"{name}]") for label in given)]
