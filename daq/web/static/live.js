// The station as the daemon pushes it, and whether that can still be believed.

const SILENCE_MS = 5000;
const RETRY_MS = 1500;

/** The latest frame's fields, with `detectors` gathered from all frames. */
export const live = {
  connected: false,
  lostSince: null,
  detectors: new Map(),
  scans: {},
  alarms: [],
};

export function connect(changed) {
  const address = new URL("api/live", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  const socket = new WebSocket(address);
  let watchdog = setTimeout(lose, 2 * SILENCE_MS);

  // A cut cable closes nothing, so silence counts as a loss too.
  function lose() {
    clearTimeout(watchdog);
    socket.onmessage = socket.onclose = null;
    socket.close();
    live.connected = false;
    live.lostSince ??= live.heardAt ?? Date.now() / 1000;
    setTimeout(connect, RETRY_MS, changed);
    changed();
  }

  socket.onclose = lose;
  socket.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
    const { detectors, whole, ...rest } = JSON.parse(data);
    Object.assign(live, rest, { connected: true, lostSince: null, heardAt: Date.now() / 1000 });
    if (whole) live.detectors = new Map();
    for (const [name, row] of Object.entries(detectors)) live.detectors.set(name, { name, ...row });
    changed();
  };
}
