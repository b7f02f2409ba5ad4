// The horizontal scale that the spectrum and the waterfall share: its unit and its zoom.

export function sharedScale() {
  const scale = {
    wantsKev: true,
    calibration: null,
    channels: 0,
    /** In channels, so that it outlasts a change of unit; null for everything. */
    zoom: null,
    inKev: () => Boolean(scale.wantsKev && scale.calibration),
    title: () => (scale.inKev() ? "Energy (keV)" : "Channel"),
    kev: (channel) => scale.calibration.reduceRight((sum, term) => sum * channel + term, 0),
    x: (channel) => (scale.inKev() ? scale.kev(channel) : channel),
    range: () => (scale.zoom ?? [-0.5, scale.channels - 0.5]).map(scale.x),

    channel(x) {
      let [low, high] = [-0.5, scale.channels - 0.5];
      while (high - low > 1e-4) {
        const middle = (low + high) / 2;
        [low, high] = scale.x(middle) < x ? [middle, high] : [low, middle];
      }
      return low;
    },
  };
  return scale;
}
