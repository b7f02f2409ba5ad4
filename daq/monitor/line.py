"""One line: its readings, and the tests of its position and width against the reference."""

import math
from dataclasses import replace

from daq.analysis import Peak
from daq.config.monitor import LineConfig, MonitorConfig
from daq.monitor.cusum import PRECISE, Baseline, Levels
from daq.monitor.gathering import FAR_FWHM, WIDTH_MEASURABLE, Gathering
from daq.monitor.line_reference import LineReference
from daq.monitor.sums import Sum
from daq.monitor.surroundings import SHAPE_MEASURABLE, Surroundings, best_fit, first_fit
from daq.spectrum import GainShift

WARN_FWHM = 0.1
"""The default warning limit, in widths of the line. The alarm limit is twice that."""
_LEAST_AREA = 35.0
"""Of a first fit: fewer counts can be very significant, and yet give half the true width."""
_WIDTH_ODDS = 0.05
"""The log odds that one width can carry, over its significance squared. A weak line's fit may
swallow a neighbour that is too faint to have been seen."""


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
        self.is_current = False
        """Nothing has happened since its last reading that would make that untrue."""
        self.gathering = Gathering(reference, zero_channel)
        self._for_shape: Sum | None = None
        self.forget_gathered()
        self.configure(given, config)

    def configure(self, given: LineConfig, config: MonitorConfig) -> None:
        self.given, self._alarms = given, config.alarms
        self._changing_samples = self.gathering.changing_samples = config.changing_samples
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
        self.gathering.forget()
        self._for_width: Sum | None = None

    def interrupt(self) -> None:
        """Its last reading no longer holds, nor do the counts since."""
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
        rough = self.gathering.fit(part, shift, reference.anchor, reference.width, 0.0, free=False)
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
        if self.reference.information * part.total < WIDTH_MEASURABLE**2:
            return None
        self._for_width = None
        return self.gathering.fit(
            part, shift, self.reference.anchor, self.reference.width, 0.0, free=True
        )

    def _is_disturbed(self, peak: Peak, part: Sum) -> bool:
        return self._changing_samples or self.reference.is_disturbed(
            peak, part, self.reference.gain(peak, self._zero)
        )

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
            if part and abs(peak.position - expected) < FAR_FWHM * peak.fwhm:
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
        gain = max(self.reference.gain(peak, self._zero), 1.0)
        value, err = math.log(peak.fwhm / gain), max(peak.fwhm_err / peak.fwhm, 1e-6)
        growth, limits = value - mean.value, self._width_limits
        reference.growth_percent = 100 * math.expm1(growth)
        if growth > limits[0] or not reference.wider.quiet:
            margin = (
                mean.margin(limits[0]) + reference.doubt(peak) * err + reference.false_growth(part)
            )
            margin += math.log(reference.width_doubt)
            # Birge's ratio: the widths of a shape that misses scatter by more than their errors.
            scatter = err * math.sqrt(max(peak.chi2_ndf, 1.0))
            most = _WIDTH_ODDS * peak.significance**2
            reference.wider.add(growth, scatter, limits, time, margin, most)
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
