// Requests to the daemon.

import { toast } from "./dom.js";

export function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== false);
  return `api/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

async function answer(response) {
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

export const get = async (path, query) => answer(await fetch(url(path, query)));

/** Resolves to the response's data, or throws what went wrong. */
export async function send(verb, fields) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" } };
  try {
    const body = JSON.stringify(fields);
    return (await answer(await fetch(url(`commands/${verb}`), { ...request, body }))).data;
  } catch (error) {
    throw error instanceof TypeError ? new Error("The daemon did not answer.") : error;
  }
}

/** Says how it went. Resolves to the response's data, or to null. */
export async function command(verb, fields, done) {
  try {
    const data = await send(verb, fields);
    if (data.warning) toast(`Done, but ${data.warning}.`, true);
    else if (done) toast(done);
    return data;
  } catch (error) {
    toast(error.message, true);
    return null;
  }
}

/**
 * Runs `load` when its subject changes: one at a time, and with rests in proportion to the time
 * that it takes, so that neither a slow phone nor a year of history keeps the daemon busy.
 */
export function refresher(load, failed, restS = 0) {
  let [subject, wanted, urgent, busy] = [undefined, false, false, false];
  let [notBefore, lastTookMs] = [0, 0];
  async function run() {
    if (busy || !wanted || (!urgent && performance.now() < notBefore)) return;
    [busy, wanted, urgent] = [true, false, false];
    const began = performance.now();
    let restMs = 1000 * restS;
    try {
      await load();
      failed("");
    } catch (error) {
      failed(error.message);
      [wanted, restMs] = [true, Math.max(restMs, 3000)];
    }
    // One slow load, such as the first, does not make it rest.
    const tookMs = performance.now() - began;
    notBefore = performance.now() + Math.max(restMs, Math.min(tookMs, lastTookMs));
    [lastTookMs, busy] = [tookMs, false];
    run();
  }
  return {
    follow(latest) {
      wanted ||= latest !== subject;
      subject = latest;
      run();
    },
    now() {
      wanted = urgent = true;
      run();
    },
  };
}
