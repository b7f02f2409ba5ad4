"""One line: gather its counts, fit it, and test its position and width against the reference."""

import math
from dataclasses import replace

from daq.analysis import Peak, fit_line
from daq.config.monitor import LineConfig, MonitorConfig
from daq.monitor.cusum import PRECISE, Baseline, Levels
from daq.monitor.line_reference import LineReference
from daq.monitor.sums import Sum
from daq.monitor.surroundings import (
    SHAPE_MEASURABLE,
    Surroundings,
    best_fit,
    counts_near,
    first_fit,
    is_sound,
)
from daq.spectrum import GainShift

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
"""How far from its place a fit may end: with much less than the line's area, and otherwise."""
_STRAY_FWHM, _BLEND_FWHM = 0.3, 0.1
"""How far a line may lie from where the gain puts it: with its sources, and among other samples."""
_NONLINEAR_SHARE = 0.003
"""How unequally an e-fold of gain moves the lines."""
FADED = 8.0
"""A peak that is so many times weaker than a line was may well be another."""
_AT_HOME_FWHM, _BACK_FWHM = 0.2, 0.1


class Line:
    def __init__(
        self,
        name: str,
        given: LineConfig,
        config: MonitorConfig,
        zero_channel: float,
        reference: LineReference,
    ) -> None:
        self.name, self.reference, self._zero = name, reference, zero_channel
        self.drift_percent = self.drift_percent_err = 0.0
        self.missed = False
        """The last measurement failed to find the line, for good."""
        self.is_current = False
        """Nothing has happened since its last reading that would make that untrue."""
        self.displaced = False
        """The matcher has found another line at its place."""
        self._patience = 1.0
        self._for_shape: Sum | None = None
        self.forget_gathered()
        self.configure(given, config)

    def configure(self, given: LineConfig, config: MonitorConfig) -> None:
        self.given, self._alarms = given, config.alarms
        self._changing_samples = config.changing_samples
        self._width_limits = (
            math.log1p(config.alarms.resolution_warn_percent / 100),
            math.log1p(config.alarms.resolution_alarm_percent / 100),
        )
        self._set_limits()

    @classmethod
    def found(
        cls,
        name: str,
        given: LineConfig,
        config: MonitorConfig,
        zero_channel: float,
        part: Sum,
        near: Peak,
        shift: GainShift,
        time: float,
    ) -> "Line | None":
        """Take the reference from these counts. They give the first reading too."""
        if not (fitted := first_fit(part, near, plain=near.significance < SHAPE_MEASURABLE)):
            return None
        peak, shape = fitted
        if peak.area < _LEAST_AREA or peak.position <= zero_channel + peak.fwhm / 2:
            return None
        # Beside an edge or another line, a fit can slide off the peak that it was meant for.
        if abs(peak.position - near.position) > near.fwhm / 2 and not near.reliable:
            return None
        anchor, width = shift.undo(peak.position), peak.fwhm / shift.gain
        reference = LineReference(
            shape,
            width,
            Baseline(peak.position, peak.position_err),
            _log_fwhm(peak),
            anchor,
            anchor,
            width,
            width,
            peak,
            *_strength(peak, part),
            misfit=_misfit(peak),
            surroundings=Surroundings.of(peak, part),
            calm_time=time,
            fwhm_err=peak.fwhm_err,
            shape_settled=near.significance >= SHAPE_MEASURABLE,
        )
        line = cls(name, given, config, zero_channel, reference)
        line.is_current = True
        line._for_shape = None if reference.shape_settled else part
        line.take_given()
        reference.position.closed |= reference.position.err <= PRECISE * line._limits[0]
        reference.log_fwhm.closed |= reference.log_fwhm.err <= PRECISE * line._width_limits[0]
        if given.reference_channel:
            line._test_position(peak, None, shift, time)
        else:
            line.drift_percent_err = peak.position_err * line._percent_per_channel
        if given.reference_fwhm:
            line._test_width(peak, part, time, False)
        return line

    def take_given(self) -> None:
        """Use the reference values that the configuration states."""
        if self.given.reference_channel:
            self.reference.position = Baseline(self.given.reference_channel, 0.0, closed=True)
        if self.given.reference_fwhm:
            self.reference.log_fwhm = Baseline(
                math.log(self.given.reference_fwhm), 0.0, closed=True
            )
        self._set_limits()

    def refer_to(self, base: GainShift, gain_err: float) -> None:
        """Take as the reference where the line would have been at that gain."""
        reference, peak = self.reference, self.reference.last
        err = math.hypot(peak.position_err, gain_err * (peak.position - self._zero))
        reference.position = Baseline(base.apply(reference.home), err, closed=True)
        self._set_limits()
        self.drift_percent = (peak.position - reference.position.value) * self._percent_per_channel
        self.drift_percent_err = err * self._percent_per_channel

    def _set_limits(self) -> None:
        self.reference_fwhm = math.exp(self.reference.log_fwhm.value)
        self._percent_per_channel = 100 / max(self.reference.position.value - self._zero, 1.0)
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
        up, down = self.reference.up, self.reference.down
        return up if up.severity > down.severity else down

    @property
    def _calm(self) -> bool:
        return self.reference.up.quiet and self.reference.down.quiet

    def forget_gathered(self) -> None:
        self._gathered: Sum | None = None
        self._for_width: Sum | None = None
        self._next_total = 0.0

    def gather(self, new: Sum) -> None:
        self._gathered = new.added_to(self._gathered)
        if self.reference.lost_since is not None:
            self.reference.lost_s += new.real_s

    def measure(
        self, shift: GainShift, gain_err: float, pulser: bool, peaks: list[Peak]
    ) -> tuple[Peak, Sum] | None:
        """A fit and its counts, if those that are gathered are enough for one."""
        reference, part, self.missed = self.reference, self._gathered, False
        if part is None:
            return None
        # By time as well as by counts, since a bright source may have left since the last reading.
        counts = max(part.total, reference.counts_per_s * part.live_s)
        significance = math.sqrt(reference.information * counts)
        place, width = shift.apply(reference.anchor), shift.gain * reference.width
        if significance < _WORTH_A_FIT or (
            part.total <= self._next_total
            and not any(abs(peak.position - place) < _NEAR_FWHM * width for peak in peaks)
        ):
            return None
        by_time = reference.area_per_s * part.live_s or math.inf
        due = min(reference.area_per_count * part.total, by_time)
        strong = significance >= _WIDTH_MEASURABLE
        peak = self._best_fit(part, shift, reference.anchor, reference.width, due, strong)
        if pulser and peak is None:
            # The detector's response may have changed, and not the electronics'.
            stayed = GainShift(reference.last.position / reference.anchor)
            if peak := self._best_fit(part, stayed, reference.anchor, reference.width, due, strong):
                reference.move(shift.inverse().after(stayed))
        elif (peak is None or reference.doubt(peak)) and (
            reference.width != reference.shape_width
            or abs(reference.anchor - reference.home) > _AT_HOME_FWHM * reference.width
        ):
            # What had moved or widened the line may have gone.
            again = self._best_fit(part, shift, reference.home, reference.shape_width, due, strong)
            if again and (peak is None or again.chi2_ndf < peak.chi2_ndf / 2):
                peak, reference.anchor = again, reference.home
                reference.width = reference.recent_width = reference.shape_width
        if pulser:
            reference.home = reference.anchor
        if (
            peak is None
            or self.displaced
            or not self._is_the_line(peak, part, shift, gain_err, pulser)
        ):
            self._miss(part, place, width, due)
            return None
        self._gathered, self._next_total, self._patience = None, 0.0, 1.0
        return peak, part

    def _is_the_line(
        self, peak: Peak, part: Sum, shift: GainShift, gain_err: float, pulser: bool
    ) -> bool:
        """A line moves with the rest of the spectrum. A peak elsewhere is another source's,
        unless nothing else has changed."""
        reference, width = self.reference, shift.gain * self.reference.width
        # A lost line must fit well to be back, or another source's peak would make it chatter.
        spoilt = _BACK_FWHM if reference.lost_since else 1.0
        if reference.doubt(peak) * peak.position_err > spoilt * width:
            return False
        off, height = abs(peak.position - shift.apply(reference.home)), peak.position - self._zero
        if pulser or (off < _BLEND_FWHM * width and not reference.lost_since):
            return True
        if reference.lost_since:
            usual = min(reference.area_per_s, reference.surroundings.area_per_s) * part.live_s
            # The background has its own faint lines, so one that returns faint must be exact.
            faint = FADED * peak.area < usual
            leeway = (
                _BLEND_FWHM * (peak.significance >= _WIDTH_MEASURABLE) if faint else _STRAY_FWHM
            )
        else:
            change = abs(math.log(max(self._gain(peak), 1e-9)))
            gain_err = math.hypot(gain_err, _NONLINEAR_SHARE * change)
            noise = math.hypot(peak.position_err, reference.position.err, gain_err * height)
            leeway = _BLEND_FWHM if self._changing_samples else _STRAY_FWHM
            leeway += min(3 * noise / width, 0.5)
        return off < leeway * width or (
            not self._changing_samples and reference.is_as_strong(peak, part)
        )

    def _best_fit(
        self, part: Sum, shift: GainShift, anchor: float, width: float, due: float, strong: bool
    ) -> Peak | None:
        """With a free width if the counts allow it; otherwise `fwhm_err` is 0."""
        peak = self._fit(part, shift, anchor, width, due, free=True) if strong else None
        if peak and peak.significance >= 0.6 * _WIDTH_MEASURABLE:
            return peak
        return self._fit(part, shift, anchor, width, due, free=False)

    def _fit(
        self, part: Sum, shift: GainShift, anchor: float, width: float, due: float, free: bool
    ) -> Peak | None:
        place, width = shift.apply(anchor), shift.gain * width
        if not 0 < place < len(part.counts) - 1:
            return None
        peak = fit_line(part.counts, place, width, self.reference.shape, fixed_width=not free)
        if not is_sound(peak) or not 0.4 * width < peak.fwhm < 4 * width:
            return None
        if peak.significance < _WORTH_A_FIT and (self.reference.lost_since or self._next_total):
            return None  # noise gets there if it is asked often enough
        # A much weaker peak a little way off is another line, which this one used to hide.
        reach = _FAR_FWHM if 0.5 * due < peak.area else _NEAR_FWHM
        return peak if abs(peak.position - place) < reach * width else None

    def _miss(self, part: Sum, place: float, width: float, due: float) -> None:
        there = counts_near(part, place, width)
        self._next_total = 1.3 * part.total
        if due >= self._patience * _MISSED * math.sqrt(1.5 * there + 4):
            # It may only have grown weak, so look harder each time.
            self._patience = min(self._patience * math.sqrt(2), _MOST_PATIENCE)
            hidden = self.reference.is_outshone(place, width, part)
            self.reference.hidden_s += part.real_s if hidden else 0.0
            self.missed = not hidden or self.reference.hidden_s >= _LONGEST_HIDDEN_S
            self.is_current = False
            self.forget_gathered()

    def read(self, peak: Peak, part: Sum, shift: GainShift, time: float, learning: bool) -> Peak:
        """Judge a fit, and learn from it. Returns it as it is published."""
        reference, strong, self.is_current = self.reference, peak.fwhm_err > 0, True
        doubt = reference.doubt(peak)
        # Counts from before and after a move make a wider peak, which is no loss of resolution.
        moved = abs(peak.position - reference.last.position)
        noise = math.hypot(peak.position_err, reference.last.position_err)
        steady = moved < 0.1 * peak.fwhm + 3 * noise

        self._test_position(peak, part, shift, time)
        if not reference.position.closed and learning and not doubt:
            if self.drift.severity:
                reference.position.drop_offers()
            else:
                reference.position.offer(
                    peak.position, peak.position_err, self._calm, self._limits[0]
                )
            self._set_limits()

        reference.readings += 1
        err = peak.position_err * math.hypot(1, doubt)
        follow = _trust(err / peak.fwhm, 0.01, reference.readings)
        if moved > 4 * noise and not doubt:
            follow = max(follow, 0.5)
        crowded = bool(doubt) and self._is_disturbed(peak, part)
        if not crowded:
            reference.anchor += follow * (shift.undo(peak.position) - reference.anchor)
        if not reference.position.closed and learning and not doubt and self._calm:
            reference.home = reference.anchor
            reference.surroundings = reference.surroundings.toward(
                Surroundings.of(peak, part), 1 / reference.readings
            )
        if not reference.shape_settled and learning:
            shape = reference.shape
            self._settle_shape(part, shift)
            steady &= reference.shape is shape  # widths of two shapes cannot be compared
        weight = min(max((peak.significance / 20) ** 2, 0.15, 1 / reference.readings), 1.0)
        weight = weight if reference.lost_since is None else 1.0
        per_count, per_s, rate, information = _strength(peak, part)
        reference.area_per_count += weight * (per_count - reference.area_per_count)
        reference.area_per_s += weight * (per_s - reference.area_per_s)
        reference.information += weight * (information - reference.information)
        reference.counts_per_s = rate
        reference.last, reference.lost_since = peak, None
        reference.lost_s = reference.hidden_s = 0.0

        wide = peak if strong else self._gather_width(part, shift) if steady else None
        if strong or not steady:
            self._for_width = None
        if wide is not None and steady:
            self._test_width(wide, part, time, learning)
            if not crowded:
                self._follow_width(wide, shift)
        if strong:
            return peak
        return replace(peak, fwhm=shift.gain * reference.recent_width, fwhm_err=reference.fwhm_err)

    def _follow_width(self, peak: Peak, shift: GainShift) -> None:
        reference, width, err = self.reference, peak.fwhm / shift.gain, peak.fwhm_err / shift.gain
        reference.widths += 1
        follow = _trust(err / width, 0.02, reference.widths)
        if abs(width - reference.recent_width) > 4 * err:
            follow = max(follow, 0.7)
        reference.recent_width += follow * (width - reference.recent_width)
        reference.fwhm_err = peak.fwhm_err * math.sqrt(follow)
        if abs(reference.recent_width - reference.width) > max(
            0.2 * reference.width, 4 * reference.fwhm_err
        ):
            reference.width = reference.recent_width

    def _settle_shape(self, part: Sum, shift: GainShift) -> None:
        """Once the first counts are enough, take the shape and the reference from all of them."""
        reference = self.reference
        if self.drift.severity or reference.wider.severity:
            reference.shape_settled, self._for_shape = True, None
            return
        self._for_shape = part = part.added_to(self._for_shape)
        if reference.information * part.total < SHAPE_MEASURABLE**2 or not self._calm:
            return
        reference.shape_settled, self._for_shape = True, None
        rough = self._fit(part, shift, reference.anchor, reference.width, 0.0, free=False)
        if rough is None or not (best := best_fit(part, rough, reference.shape)):
            return
        peak, reference.shape = best
        reference.shape_width = reference.width = reference.recent_width = peak.fwhm / shift.gain
        reference.anchor = reference.home = shift.undo(peak.position)
        reference.misfit = _misfit(peak)
        reference.surroundings = Surroundings.of(peak, part)
        if not reference.position.closed:
            reference.position = Baseline(peak.position, peak.position_err)
        elif reference.position.err:
            reference.position.value += peak.position - rough.position
        if reference.log_fwhm.err:
            reference.log_fwhm = _log_fwhm(peak)
        self._for_width = None
        self._set_limits()

    def _gather_width(self, part: Sum, shift: GainShift) -> Peak | None:
        """A width takes several times the counts that a position does."""
        self._for_width = part = part.added_to(self._for_width)
        if self.reference.information * part.total < _WIDTH_MEASURABLE**2:
            return None
        self._for_width = None
        return self._fit(part, shift, self.reference.anchor, self.reference.width, 0.0, free=True)

    def _is_disturbed(self, peak: Peak, part: Sum) -> bool:
        return self._changing_samples or self.reference.is_disturbed(peak, part, self._gain(peak))

    def _gain(self, peak: Peak) -> float:
        """Its pulse height over that of the reference."""
        return (peak.position - self._zero) * self._percent_per_channel / 100

    def _test_position(self, peak: Peak, part: Sum | None, shift: GainShift, time: float) -> None:
        reference, mean = self.reference, self.reference.position
        drift, err = peak.position - mean.value, peak.position_err
        self.drift_percent = drift * self._percent_per_channel
        expected = shift.apply(reference.home)
        # Another sample may have made a blend of it, which would move it by about as much.
        blend = peak.position - expected if self._changing_samples else 0.0
        self.drift_percent_err = math.hypot(err, mean.err, blend) * self._percent_per_channel
        calm = self._calm
        if not calm or abs(drift) > self._limits[0]:
            unsure = reference.width_doubt
            margin = mean.margin(self._limits[0]) + (unsure - 1) * self._limits[0]
            # Another source's peak pulls the fit. Then only what the whole spectrum shows counts.
            if part and abs(peak.position - expected) < _FAR_FWHM * peak.fwhm:
                by_gain = expected - mean.value
                if abs(by_gain - drift) > err and self._is_disturbed(peak, part):
                    drift = min(max(by_gain, min(drift, 0.0)), max(drift, 0.0))
            # A faint peak may be a fluctuation, however far off it lies.
            most = peak.significance**2 / 2
            reference.up.add(drift, unsure * err, self._limits, time, margin, most)
            reference.down.add(-drift, unsure * err, self._limits, time, margin, most)
        if calm and abs(drift) < self._limits[0] / 2:
            reference.calm_time, reference.calm_percent = time, self.drift_percent

    def _test_width(self, peak: Peak, part: Sum, time: float, learning: bool) -> None:
        reference, mean = self.reference, self.reference.log_fwhm
        # A higher gain widens a line in channels. A lower one need not narrow it: noise stays.
        gain = max(self._gain(peak), 1.0)
        value, err = math.log(peak.fwhm / gain), max(peak.fwhm_err / peak.fwhm, 1e-6)
        growth, limits = value - mean.value, self._width_limits
        reference.growth_percent = 100 * math.expm1(growth)
        if growth > limits[0] or not reference.wider.quiet:
            margin = (
                mean.margin(limits[0]) + reference.doubt(peak) * err + reference.false_growth(part)
            )
            margin += math.log(reference.width_doubt)
            reference.wider.add(growth, err, limits, time, margin, peak.significance**2 / 8)
        if not mean.closed and learning and not reference.doubt(peak):
            if reference.wider.severity or self.drift.severity:
                mean.drop_offers()
            else:
                mean.offer(value, err, reference.wider.quiet, limits[0])
            self._set_limits()


def _log_fwhm(peak: Peak) -> Baseline:
    return Baseline(math.log(peak.fwhm), peak.fwhm_err / peak.fwhm)


def _misfit(peak: Peak) -> float:
    return max(peak.chi2_ndf - 1, 0.0) / peak.area


def _strength(peak: Peak, part: Sum) -> tuple[float, float, float, float]:
    per_s = 1 / part.live_s if part.live_s > 0 else 0.0
    # In a peak with no background, few counts are very significant but say little of its place.
    information = min(peak.significance**2, 2 * peak.area) / part.total
    return peak.area / part.total, peak.area * per_s, part.total * per_s, information


def _trust(err: float, enough: float, readings: int) -> float:
    """The weight of a reading in a running mean that needs to be no better than `enough`."""
    return max(min(enough / max(err, 1e-9), 1.0) ** 2, 1 / readings, 0.02)
