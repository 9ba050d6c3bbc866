// Keeps a view of the chain's state up to date, for as long as a page is open.

import { Attempt } from "./http.js";
import { sleep } from "./runtime.js";
import { SILENCE_MS, serverSentEvents } from "./stream.js";

const WATCH_RETRY_MS = 1000;

/**
 * The event stream only says when to look again, so nothing in it is trusted and no block has to be
 * resumed from. While it cannot be opened, this comes down to trying `refresh` once a second.
 */
export async function watchChain(nodes, refresh, onError, signal) {
  let wake;
  const nextChange = () => new Promise((resolve) => (wake = resolve));
  let changed = nextChange();
  const ended = listen(nodes, () => wake(), signal).catch(() => wake());
  while (!signal?.aborted) {
    await changed;
    if (signal?.aborted) break;
    changed = nextChange(); // blocks that come during a refresh cause one more
    try {
      await refresh();
    } catch (error) {
      if (!signal?.aborted) onError(error);
      await sleep(WATCH_RETRY_MS, signal).catch(() => {});
      wake();
    }
  }
  await ended;
}

/** Calls `onChange` for each block, and whenever blocks may have been missed or run again. */
async function listen(nodes, onChange, signal) {
  for (; ; await sleep(WATCH_RETRY_MS, signal)) {
    // A browser opens six connections to a host, so streams in hidden tabs would block all calls.
    if (globalThis.document?.hidden) continue;
    const attempt = new Attempt(nodes.all[0], SILENCE_MS, signal);
    const closeIfHidden = () => document.hidden && attempt.close();
    globalThis.document?.addEventListener("visibilitychange", closeIfHidden);
    try {
      const response = await attempt.open("/v1/events", { limit: 0 });
      onChange();
      for await (const { event } of serverSentEvents(attempt, response)) {
        if (event === "block") onChange();
        // An idle chain and a node that is cut off look alike, so listen to another.
        else if (!event && nodes.all.length > 1) nodes.leave(attempt.node);
        if (attempt.node !== nodes.all[0]) break; // `refresh` must read where the blocks come from
      }
    } catch {
      nodes.leave(attempt.node);
      onChange();
    } finally {
      globalThis.document?.removeEventListener("visibilitychange", closeIfHidden);
      attempt.close();
    }
  }
}
