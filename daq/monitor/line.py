"""One line: gather its counts, fit it, and test its position and width against the reference."""

import math
from dataclasses import replace

from daq.analysis import Peak, fit_line
from daq.analysis.rebin import Warp
from daq.config.monitor import LineConfig, MonitorConfig
from daq.monitor.sequential import PRECISE, Baseline, Levels
from daq.monitor.setting import (
    SHAPE_MEASURABLE,
    Setting,
    best_fit,
    counts_near,
    first_fit,
    is_sound,
)
from daq.monitor.tally import Tally
from daq.monitor.track import Track

WARN_FWHM = 0.1
"""The default warning limit, in widths of the line. The alarm limit is twice that."""

# Significances: that a fit is tried at, and that measures a width too.
_WORTH_A_FIT, _WIDTH_MEASURABLE = 5.5, 15.0
_MISSED = 16.0
"""A line is lost when it should have had this significance, and no fit finds it."""
_LEAST_AREA = 35.0
"""Of a first fit: fewer counts can be very significant, and yet give half the true width."""
_MOST_PATIENCE = 4.0
_LONGEST_HIDDEN_S = 600.0
_NEAR_FWHM, _FAR_FWHM = 0.6, 1.5


class Line:
    def __init__(self, name: str, given: LineConfig, config: MonitorConfig, track: Track) -> None:
        self.name, self.given, self.track = name, given, track
        self._zero, self._alarms = config.zero_channel, config.alarms
        self._width_limits = (
            math.log1p(config.alarms.resolution_warn_percent / 100),
            math.log1p(config.alarms.resolution_alarm_percent / 100),
        )
        self.drift_percent = self.drift_percent_err = 0.0
        self.missed: Tally | None = None
        """The counts in which the last update failed to find the line, for good."""
        self._patience = 1.0
        self._for_shape: Tally | None = None
        self.forget_gathered()
        self._set_limits()

    @classmethod
    def found(
        cls,
        name: str,
        given: LineConfig,
        config: MonitorConfig,
        tally: Tally,
        near: Peak,
        warp: Warp,
        time: float,
    ) -> "Line | None":
        """Take the reference from these counts. They give the first reading too."""
        if not (fitted := first_fit(tally, near, plain=near.significance < SHAPE_MEASURABLE)):
            return None
        peak, shape = fitted
        if peak.area < _LEAST_AREA or peak.position <= config.zero_channel + peak.fwhm / 2:
            return None
        anchor = warp.undo(peak.position)
        track = Track(
            shape,
            peak.fwhm / warp.gain,
            Baseline(peak.position, peak.position_err),
            Baseline(math.log(peak.fwhm), peak.fwhm_err / peak.fwhm),
            anchor,
            anchor,
            peak.fwhm / warp.gain,
            peak.fwhm / warp.gain,
            peak,
            *_strength(peak, tally),
            misfit=max(peak.chi2_ndf - 1, 0.0) / peak.area,
            setting=Setting.of(peak, tally),
            calm_time=time,
            fwhm_err=peak.fwhm_err,
            shape_settled=near.significance >= SHAPE_MEASURABLE,
        )
        line = cls(name, given, config, track)
        line._for_shape = None if track.shape_settled else tally
        line.take_given()
        track.position.closed |= track.position.err <= PRECISE * line._limits[0]
        track.log_fwhm.closed |= track.log_fwhm.err <= PRECISE * line._width_limits[0]
        if given.reference_channel:
            line._test_position(peak, None, warp, time)
        else:
            line.drift_percent_err = peak.position_err * line._percent_per_channel
        if given.reference_fwhm:
            line._test_width(peak, tally, time, False)
        return line

    def take_given(self) -> None:
        """Use the reference values that the configuration states."""
        if self.given.reference_channel:
            self.track.position = Baseline(self.given.reference_channel, 0.0, closed=True)
        if self.given.reference_fwhm:
            self.track.log_fwhm = Baseline(math.log(self.given.reference_fwhm), 0.0, closed=True)
        self._set_limits()

    def _set_limits(self) -> None:
        self.reference_fwhm = math.exp(self.track.log_fwhm.value)
        self._percent_per_channel = 100 / max(self.track.position.value - self._zero, 1.0)
        # What the line states overrides what the detector states, and that the default.
        warn, alarm = self.given.warn_percent, self.given.alarm_percent
        general_warn, general_alarm = self._alarms.warn_percent, self._alarms.alarm_percent
        if warn and not alarm:
            alarm = general_alarm if general_alarm and general_alarm >= warn else None
        elif alarm and not warn:
            warn = general_warn if general_warn and general_warn <= alarm else None
        elif not warn:
            warn, alarm = general_warn, general_alarm
        default = WARN_FWHM * self.reference_fwhm * self._percent_per_channel
        self.warn_percent = warn or (alarm / 2 if alarm else default)
        self.alarm_percent = alarm or 2 * self.warn_percent
        self._limits = (
            self.warn_percent / self._percent_per_channel,
            self.alarm_percent / self._percent_per_channel,
        )

    @property
    def drift(self) -> Levels:
        """The side on which the drift is worse."""
        up, down = self.track.up, self.track.down
        return up if up.severity > down.severity else down

    @property
    def _calm(self) -> bool:
        return self.track.up.quiet and self.track.down.quiet

    def forget_gathered(self) -> None:
        self._gathered: Tally | None = None
        self._for_width: Tally | None = None
        self._next_total = 0.0

    def gather(self, stretch: Tally) -> None:
        self._gathered = stretch.added_to(self._gathered)
        if self.track.lost_since is not None:
            self.track.lost_s += stretch.real_s

    def measure(self, warp: Warp, time: float, peaks: list[Peak], learning: bool) -> Peak | None:
        """A reading, if the gathered counts are enough for one."""
        track, tally, self.missed = self.track, self._gathered, None
        if tally is None:
            return None
        # By time as well as by counts, since a bright source may have left since the last reading.
        counts = max(tally.total, track.counts_per_s * tally.live_s)
        significance = math.sqrt(track.information * counts)
        place, width = warp.apply(track.anchor), warp.gain * track.width
        if significance < _WORTH_A_FIT or (
            tally.total <= self._next_total
            and not any(abs(peak.position - place) < _NEAR_FWHM * width for peak in peaks)
        ):
            return None
        due = min(track.area_per_count * tally.total, track.area_per_s * tally.live_s or math.inf)
        strong = significance >= _WIDTH_MEASURABLE
        peak = self._best_fit(tally, warp, track.anchor, track.width, due, strong)
        if (peak is None or track.doubt(peak)) and (
            track.width != track.shape_width or abs(track.anchor - track.home) > 0.2 * track.width
        ):
            # What had moved or widened the line may have gone.
            again = self._best_fit(tally, warp, track.home, track.shape_width, due, strong)
            if again and (peak is None or again.chi2_ndf < peak.chi2_ndf / 2):
                peak, track.anchor = again, track.home
                track.width = track.recent_width = track.shape_width
        # A lost line must fit well to be back, or another source's peak would make it chatter.
        if peak and track.doubt(peak) * peak.position_err > width * (
            0.1 if track.lost_since else 1
        ):
            peak = None
        if peak is None:
            self._miss(tally, place, width, due)
            return None
        self._gathered, self._next_total, self._patience = None, 0.0, 1.0
        return self._read(peak, tally, warp, time, learning)

    def _best_fit(
        self, tally: Tally, warp: Warp, anchor: float, width: float, due: float, strong: bool
    ) -> Peak | None:
        """With a free width if the counts allow it; otherwise `fwhm_err` is 0."""
        peak = self._fit(tally, warp, anchor, width, due, free=True) if strong else None
        if peak and peak.significance >= 0.6 * _WIDTH_MEASURABLE:
            return peak
        return self._fit(tally, warp, anchor, width, due, free=False)

    def _fit(
        self, tally: Tally, warp: Warp, anchor: float, width: float, due: float, free: bool
    ) -> Peak | None:
        place, width = warp.apply(anchor), warp.gain * width
        if not 0 < place < len(tally.counts) - 1:
            return None
        peak = fit_line(tally.counts, place, width, self.track.shape, fixed_width=not free)
        if not is_sound(peak) or not 0.4 * width < peak.fwhm < 4 * width:
            return None
        if peak.significance < _WORTH_A_FIT and (self.track.lost_since or self._next_total):
            return None  # noise gets there if it is asked often enough
        # A much weaker peak a little way off is another line, which this one used to hide.
        reach = _FAR_FWHM if 0.5 * due < peak.area else _NEAR_FWHM
        return peak if abs(peak.position - place) < reach * width else None

    def _miss(self, tally: Tally, place: float, width: float, due: float) -> None:
        there = counts_near(tally, place, width)
        self._next_total = 1.3 * tally.total
        if due >= self._patience * _MISSED * math.sqrt(1.5 * there + 4):
            # It may only have grown weak, so look harder each time.
            self._patience = min(self._patience * math.sqrt(2), _MOST_PATIENCE)
            hidden = self.track.is_outshone(place, width, tally)
            self.track.hidden_s += tally.real_s if hidden else 0.0
            self.missed = None if hidden and self.track.hidden_s < _LONGEST_HIDDEN_S else tally
            self.forget_gathered()

    def _read(self, peak: Peak, tally: Tally, warp: Warp, time: float, learning: bool) -> Peak:
        track, strong = self.track, peak.fwhm_err > 0
        doubt = track.doubt(peak)
        # Counts from before and after a move make a wider peak, which is no loss of resolution.
        moved = abs(peak.position - track.last.position)
        noise = math.hypot(peak.position_err, track.last.position_err)
        steady = moved < 0.1 * peak.fwhm + 3 * noise

        self._test_position(peak, tally, warp, time)
        if not track.position.closed and learning and not doubt:
            if self.drift.severity:
                track.position.drop_offers()
            else:
                track.position.offer(peak.position, peak.position_err, self._calm, self._limits[0])
            self._set_limits()

        track.readings += 1
        err = peak.position_err * math.hypot(1, doubt)
        follow = _trust(err / peak.fwhm, 0.01, track.readings)
        if moved > 4 * noise and not doubt:
            follow = max(follow, 0.5)
        crowded = bool(doubt) and self._is_disturbed(peak, tally)
        track.anchor += 0.0 if crowded else follow * (warp.undo(peak.position) - track.anchor)
        if not track.position.closed and learning and not doubt and self._calm:
            track.home = track.anchor
            track.setting = track.setting.toward(Setting.of(peak, tally), 1 / track.readings)
        if not track.shape_settled and learning:
            self._settle_shape(tally, warp)
        weight = min(max((peak.significance / 20) ** 2, 0.15, 1 / track.readings), 1.0)
        per_count, per_s, rate, information = _strength(peak, tally)
        track.area_per_count += weight * (per_count - track.area_per_count)
        track.area_per_s += weight * (per_s - track.area_per_s)
        track.information += weight * (information - track.information)
        track.counts_per_s = rate
        track.last, track.lost_since, track.lost_s, track.hidden_s = peak, None, 0.0, 0.0

        wide = peak if strong else self._gather_width(tally, warp) if steady else None
        if strong or not steady:
            self._for_width = None
        if wide is not None and steady:
            self._test_width(wide, tally, time, learning)
            if not crowded:
                self._follow_width(wide, warp)
        if strong:
            return peak
        return replace(peak, fwhm=warp.gain * track.recent_width, fwhm_err=track.fwhm_err)

    def _follow_width(self, peak: Peak, warp: Warp) -> None:
        track, width, err = self.track, peak.fwhm / warp.gain, peak.fwhm_err / warp.gain
        track.widths += 1
        follow = _trust(err / width, 0.02, track.widths)
        if abs(width - track.recent_width) > 4 * err:
            follow = max(follow, 0.7)
        track.recent_width += follow * (width - track.recent_width)
        track.fwhm_err = peak.fwhm_err * math.sqrt(follow)
        if abs(track.recent_width - track.width) > max(0.2 * track.width, 4 * track.fwhm_err):
            track.width = track.recent_width

    def _settle_shape(self, tally: Tally, warp: Warp) -> None:
        """Once the first counts are enough, take the shape and the reference from all of them."""
        track = self.track
        if self.drift.severity or track.wider.severity:
            track.shape_settled, self._for_shape = True, None
            return
        self._for_shape = tally = tally.added_to(self._for_shape)
        if track.information * tally.total < SHAPE_MEASURABLE**2 or not self._calm:
            return
        track.shape_settled, self._for_shape = True, None
        rough = self._fit(tally, warp, track.anchor, track.width, 0.0, free=False)
        if rough is None or not (best := best_fit(tally, rough, track.shape)):
            return
        peak, track.shape = best
        track.shape_width = track.width = track.recent_width = peak.fwhm / warp.gain
        track.anchor = track.home = warp.undo(peak.position)
        track.misfit = max(peak.chi2_ndf - 1, 0.0) / peak.area
        track.setting = Setting.of(peak, tally)
        if not track.position.closed:
            track.position = Baseline(peak.position, peak.position_err)
        elif track.position.err:
            track.position.value += peak.position - rough.position
        if track.log_fwhm.err:
            track.log_fwhm = Baseline(math.log(peak.fwhm), peak.fwhm_err / peak.fwhm)
        self._for_width = None
        self._set_limits()

    def _gather_width(self, tally: Tally, warp: Warp) -> Peak | None:
        """A width takes several times the counts that a position does."""
        self._for_width = tally = tally.added_to(self._for_width)
        if self.track.information * tally.total < _WIDTH_MEASURABLE**2:
            return None
        self._for_width = None
        return self._fit(tally, warp, self.track.anchor, self.track.width, 0.0, free=True)

    def _is_disturbed(self, peak: Peak, tally: Tally) -> bool:
        gain = (peak.position - self._zero) * self._percent_per_channel / 100
        return self.track.is_disturbed(peak, tally, gain)

    def _test_position(self, peak: Peak, tally: Tally | None, warp: Warp, time: float) -> None:
        track, reference = self.track, self.track.position
        drift, err = peak.position - reference.value, peak.position_err
        self.drift_percent = drift * self._percent_per_channel
        self.drift_percent_err = math.hypot(err, reference.err) * self._percent_per_channel
        calm = self._calm
        if not calm or abs(drift) > self._limits[0]:
            unsure = track.width_doubt
            margin = reference.margin(self._limits[0]) + (unsure - 1) * self._limits[0]
            # Another source's peak pulls the fit. Then only what the whole spectrum shows counts.
            expected = warp.apply(track.home)
            if tally and abs(peak.position - expected) < _FAR_FWHM * peak.fwhm:
                by_gain = expected - reference.value
                if abs(by_gain - drift) > err and self._is_disturbed(peak, tally):
                    drift = min(max(by_gain, min(drift, 0.0)), max(drift, 0.0))
            # A faint peak may be a fluctuation, however far off it lies.
            most = peak.significance**2 / 2
            track.up.add(drift, unsure * err, self._limits, time, margin, most)
            track.down.add(-drift, unsure * err, self._limits, time, margin, most)
        if calm and abs(drift) < self._limits[0] / 2:
            track.calm_time, track.calm_percent = time, self.drift_percent

    def _test_width(self, peak: Peak, tally: Tally, time: float, learning: bool) -> None:
        track, reference = self.track, self.track.log_fwhm
        # A higher gain widens a line in channels. A lower one need not narrow it: noise stays.
        gain = max((peak.position - self._zero) * self._percent_per_channel / 100, 1.0)
        value, err = math.log(peak.fwhm / gain), max(peak.fwhm_err / peak.fwhm, 1e-6)
        growth, limits = value - reference.value, self._width_limits
        track.growth_percent = 100 * math.expm1(growth)
        if growth > limits[0] or not track.wider.quiet:
            margin = (
                reference.margin(limits[0])
                + self.track.doubt(peak) * err
                + track.false_growth(tally)
            )
            margin += math.log(track.width_doubt)
            track.wider.add(growth, err, limits, time, margin, peak.significance**2 / 8)
        if not reference.closed and learning and not self.track.doubt(peak):
            if track.wider.severity or self.drift.severity:
                reference.drop_offers()
            else:
                reference.offer(value, err, track.wider.quiet, limits[0])
            self._set_limits()


def _strength(peak: Peak, tally: Tally) -> tuple[float, float, float, float]:
    per_s = 1 / tally.live_s if tally.live_s > 0 else 0.0
    # In a peak with no background, few counts are very significant but say little of its place.
    information = min(peak.significance**2, 2 * peak.area) / tally.total
    return peak.area / tally.total, peak.area * per_s, tally.total * per_s, information


def _trust(err: float, enough: float, readings: int) -> float:
    """The weight of a reading in a running mean that needs to be no better than `enough`."""
    return max(min(enough / max(err, 1e-9), 1.0) ** 2, 1 / readings, 0.02)
